"""A Baton worker that serves `work`."""

from baton import Worker
from work import work

worker = Worker()
worker.method(work)
worker.run()
