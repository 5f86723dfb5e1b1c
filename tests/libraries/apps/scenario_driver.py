"""Lets a test work `app.testing()` from another process. A request is a line of JSON: [METHOD, ARGUMENT, ...]."""

import json
import sys
import traceback
from contextlib import ExitStack

from interpret import app

from baton_tasks import Refused


class Driver(ExitStack):
    task = app.remote("interpret")

    def begin(self):
        self.close()
        self.test = self.enter_context(app.testing())

    def enqueue(self, program, options):
        self.task.using(**options).enqueue(program=program)

    def run(self):
        self.test.run()

    def advance(self, seconds):
        self.test.advance(seconds)

    def ids(self):
        return [task.id for task in self.test.enqueued]

    def get(self, id):
        return self.task.handle(id).get()

    def steps(self, id):
        return self.task.handle(id).steps()

    def send(self, id, name, message):
        self.task.handle(id).send(name, message)

    def cancel(self, id):
        self.task.handle(id).cancel()


replies, sys.stdout = sys.stdout, sys.stderr
with Driver() as driver:
    for line in sys.stdin:
        method, *arguments = json.loads(line)
        try:
            reply = {"value": getattr(driver, method)(*arguments)}
        except Refused as refusal:
            reply = {"refused": [refusal.status, str(refusal)]}
        except Exception:
            reply = {"error": traceback.format_exc()}
        print(json.dumps(reply), file=replies, flush=True)
