"""Speed, memory and accuracy studies. Run each as `python -m benchmarks.<name>`."""
