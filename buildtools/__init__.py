"""What setup.py and the build of the CUDA emulation share. It is not installed."""
