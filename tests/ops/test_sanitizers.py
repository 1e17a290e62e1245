"""For `make sanitize`: without this, a run that checks nothing would pass."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.sanitized

# A view that claims more than its storage holds.
OVERRUN = """
import torch, pixelfem
conductivity = torch.ones(1, 6, 6)
conductivity.untyped_storage().resize_(4 * 35)
torch.ops.pixelfem.diffusion_residual(torch.ones(1, 1, 7, 7), conductivity)
"""


def test_reading_one_value_too_many_is_caught():
    report = subprocess.run([sys.executable, "-P", "-c", OVERRUN], capture_output=True, text=True).stderr
    assert "heap-buffer-overflow" in report
