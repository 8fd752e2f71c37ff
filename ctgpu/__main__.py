"""`python -m ctgpu`."""

from ctgpu.integrations._cli.main import main

if __name__ == "__main__":
    main(prog_name="ctgpu")
