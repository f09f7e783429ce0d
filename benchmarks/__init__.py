"""Benchmarks. Run each as a module from the project root."""
