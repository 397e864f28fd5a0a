"""The compiled kernels. `.ci/run` repeats these tests under the sanitizers."""
