import pytest

from ctgpu._engine import workers
from ctgpu._jobs import checkpoint_folder, checkpoint_logs


@pytest.fixture
def interrupt_after(monkeypatch):
    """Save after every task, and stop the run after some of them."""
    monkeypatch.setattr(checkpoint_logs, "_SAVE_SECONDS", 0)
    monkeypatch.setattr(workers, "_CPU_TASK_SECONDS", (1e-3, 1e-3))
    write = checkpoint_folder.CheckpointFolder.write

    def arm(saves):
        left = iter(range(saves - 1, -1, -1))

        def write_then_stop(*arguments):
            write(*arguments)
            if next(left, None) == 0:
                raise KeyboardInterrupt

        monkeypatch.setattr(checkpoint_folder.CheckpointFolder, "write", write_then_stop)

    return arm
