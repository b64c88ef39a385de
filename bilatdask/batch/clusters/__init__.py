"""Where tasks run: threads, worker processes, schedulers and batch queues."""
