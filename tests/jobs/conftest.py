import pytest

from ctgpu._jobs import checkpoint_folder


@pytest.fixture
def interrupt_after(monkeypatch, tune):
    """Save after every task, and stop the run after some of them."""
    tune(save_seconds=0)
    tune(task_seconds=(1e-3, 1e-3))
    write = checkpoint_folder.CheckpointFolder.write

    def arm(saves):
        left = iter(range(saves - 1, -1, -1))

        def write_then_stop(*arguments):
            write(*arguments)
            if next(left, None) == 0:
                raise KeyboardInterrupt

        monkeypatch.setattr(checkpoint_folder.CheckpointFolder, "write", write_then_stop)

    return arm
