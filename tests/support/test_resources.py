"""The limits that a container sets."""

from ctgpu._support import resources


def test_a_quota_is_found_where_two_controllers_are_mounted_together(tmp_path, monkeypatch):
    (folder := tmp_path / "cpu,cpuacct" / "job").mkdir(parents=True)
    (folder / "cpu.cfs_quota_us").write_text("50000")
    (folder / "cpu.cfs_period_us").write_text("100000")
    (tmp_path / "own").write_text("3:cpuacct,cpu:/job\n")
    monkeypatch.setattr(resources, "_CGROUPS", tmp_path)
    monkeypatch.setattr(resources, "_OWN_CGROUPS", tmp_path / "own")
    assert resources.core_count() == 1
