"""XLA's flags for quick compiles, not quick programs. As a script, it prints them for `.ci/run`."""

from importlib.metadata import version

FLAGS = "--xla_backend_optimization_level=1"
# These are named for known series of JAX only, because an unknown flag aborts the process.
if version("jaxlib").startswith(("0.7.", "0.10.")):
    FLAGS += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    # LLVM's unrolling, scheduling and loop rewriting are a third of a compile, and gain little on small problems.
    FLAGS += (
        " --xla_backend_extra_options=xla_cpu_disable_loop_unrolling,-enable-misched=false,-disable-lsr,-disable-cgp"
    )

if __name__ == "__main__":
    print(FLAGS)
