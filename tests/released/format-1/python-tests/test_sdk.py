"""The SDK against a real `baton dev`. `tests/run` runs these, with the program's path in BATON_PROGRAM."""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time
import unittest
from datetime import datetime, timedelta, timezone
from pathlib import Path

from baton import Client, Refused, TaskFailed, Unreachable, Worker, task

TOKEN = "only for tests"
PATIENCE = 60


class WithBaton(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        directory = tempfile.TemporaryDirectory()
        cls.addClassCleanup(directory.cleanup)
        cls.directory = Path(directory.name)
        pool = {"command": [sys.executable, str(Path(__file__).with_name("handlers.py"))], "processes": 1}
        (cls.directory / "workers.json").write_text(json.dumps({"workers": [pool]}))
        command = [os.environ["BATON_PROGRAM"], "dev", "workers.json", "--listen", "127.0.0.1:0", "--token", TOKEN]
        environment = os.environ | {"RUST_LOG": "error"}
        dev = subprocess.Popen(command, cwd=cls.directory, env=environment, stdout=subprocess.PIPE, text=True)
        cls.addClassCleanup(dev.communicate)
        cls.addClassCleanup(dev.terminate)
        cls.url = dev.stdout.readline().strip()
        assert cls.url, "baton dev did not start"
        cls.client = Client(cls.url, TOKEN)

    def result(self, *call, **fields):
        return self.client.result(self.client.submit(task(*call, **fields)), PATIENCE)

    def failed(self, *call, **fields):
        with self.assertRaises(TaskFailed) as caught:
            self.result(*call, **fields)
        return caught.exception.task

    def test_params_become_arguments(self):
        self.assertEqual([self.result("add", params) for params in ({"a": 1, "b": 2}, [3, 4], 5)], [3, 7, 15])

    def test_params_that_do_not_fit_fail_with_no_retry(self):
        failed = self.failed("add", {"c": 1}, max_retries=3)
        self.assertEqual((failed["error"]["type"], failed["retries"]), ("invalid_params", 0))
        self.assertIn("(a, b=10)", failed["error"]["message"])

    def test_values_come_back_as_they_were(self):
        value = ["[id]", "`[0]`", "é\u2028\0😀", 10**30, 0.1, [], {}, None, "x" * 1_000_000]
        self.assertEqual(self.result("same", [value]), value)

    def test_async_functions_share_one_loop(self):
        self.assertEqual(self.result("later.loop", 0.01), self.result("later.loop", 0))

    def test_printing_and_reading_do_not_disturb_the_protocol(self):
        self.assertEqual(self.result("noisy"), "")

    def test_the_context_goes_to_its_parameter(self):
        id = self.client.submit(task("whereabouts", ["mine"], id="a/b c?é"))
        done = self.client.wait(id, PATIENCE)
        self.assertEqual(done["result"], [["a/b c?é", f"{done['job_id']}-0", 0, "mine"]])

    def test_progress_shows_and_a_cancellation_frees_the_only_process(self):
        id = self.client.submit(task("slow"))
        deadline = time.monotonic() + PATIENCE
        while not self.client.get(id)["progress"] and time.monotonic() < deadline:
            self.assertRaises(TimeoutError, self.client.wait, id, 0.02)
        self.assertEqual(self.client.get(id)["progress"], {"fraction": 0.5, "message": "half"})
        self.assertEqual(self.client.cancel(id)["status"], "CANCELLED")
        self.assertEqual(self.result("add", 1), 11)

    def test_subtasks_are_spawned(self):
        id = self.client.submit(task("split", [1, 2]))
        self.client.wait(id, PATIENCE)
        self.assertEqual(self.client.overall_results(id), [11, 12])

    def test_a_map_takes_templates(self):
        each = [{"method": "add", "params": ["[item]", "[kws.params]"]}]
        self.assertEqual(self.result("_MAP_", {"items": [1, 2], "commands": each}, kws={"params": 5}), [6, 7])

    def test_times_and_durations_can_be_given_as_such(self):
        later = task("add", 1, next_run=datetime(2100, 1, 1, tzinfo=timezone.utc), retry_delay=timedelta(minutes=1))
        stored = self.client.get(self.client.submit(later))
        self.assertEqual((stored["next_run"], stored["retry_delay"]), ("2100-01-01T00:00:00Z", 60))

    def test_an_exception_arrives_with_its_traceback(self):
        error = self.failed("fails", "zero")["error"]
        self.assertEqual((error["type"], error["message"]), ("ZeroDivisionError", "division by zero"))
        self.assertIn("handlers.py", error["details"]["traceback"])

    def test_a_failure_says_whether_and_when_to_retry(self):
        failed = self.failed("fails", "permanent", max_retries=3)
        error = failed["error"]
        self.assertEqual((error["type"], error["details"], failed["retries"]), ("card", {"code": 51}, 0))
        self.assertEqual(self.result("fails", "once", max_retries=1, retry_delay="1h"), "second")

    def test_what_is_not_json_fails_the_stage_and_not_the_worker(self):
        kinds = [self.failed("fails", how)["error"]["type"] for how in ("set", "nan", "odd")]
        self.assertEqual(kinds, ["TypeError", "ValueError", "Failure"])

    def test_a_revert_calls_its_own_function_and_never_the_method_again(self):
        def rolled_back(method, params):
            stages = [{"method": method, "params": params, "revert": True}, {"method": "fails", "params": "zero"}]
            return self.client.wait(self.client.submit({"commands": stages}), PATIENCE)

        self.assertTrue(rolled_back("create", {"path": "made"})["reverted"])
        self.assertEqual([file.name for file in self.directory.glob("made*")], ["made.undone"])
        self.assertIn("has no revert", rolled_back("add", {"a": 1})["revert_error"]["message"])

    def test_a_message_is_the_result_of_its_stage(self):
        id = self.client.submit({"commands": [{"method": "_MESSAGE_"}]})
        self.client.message(id, {"ok": True})
        self.assertEqual(self.client.result(id, PATIENCE), {"ok": True})

    def test_a_refusal_has_its_status_and_cause(self):
        with self.assertRaisesRegex(Refused, "max_retries") as caught:
            self.client.submit(task("add", max_retrys=1))
        self.assertEqual(caught.exception.status, 422)
        self.assertRaisesRegex(Refused, "token", Client(self.url, "wrong").get, "a")


class Alone(unittest.TestCase):
    def test_a_manager_that_is_away_is_unreachable(self):
        with socket.socket() as held:
            held.bind(("127.0.0.1", 0))
            client = Client(f"http://me:secret@127.0.0.1:{held.getsockname()[1]}")
            with self.assertRaises(Unreachable) as caught:
                client.wait("a", 0.1)
        self.assertNotIn("secret", str(caught.exception))

    def test_a_name_is_registered_once(self):
        worker = Worker()
        self.assertIs(worker.method(abs), abs)
        self.assertRaisesRegex(ValueError, "twice", worker.method(name="abs"), round)

    def test_a_function_in_place_of_a_name_and_the_reverse_are_explained(self):
        self.assertRaisesRegex(TypeError, "name as text", task, abs)
        self.assertRaisesRegex(TypeError, 'name="add"', Worker().method, "add")
