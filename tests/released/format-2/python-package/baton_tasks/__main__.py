"""`python -m baton_tasks shop:app` is the worker process that `baton worker` and `baton dev` start."""

from baton_tasks._worker.main import main

if __name__ == "__main__":
    main()
