"""Enqueueing and testing use nothing that Windows lacks, and a worker there says to use WSL. Windows is imitated."""

import pytest
from support import REPOSITORY

# The standard library has chosen how to work by the time that these are taken away.
AS_ON_WINDOWS = """
import asyncio, concurrent.futures.process, multiprocessing, os, select, selectors, signal, socket, ssl, subprocess, sys
import sysconfig, time, uuid, zoneinfo
asyncio.get_event_loop_policy() if sys.version_info < (3, 14) else None
socket.socketpair = lambda pair=socket.socketpair, family=socket.AF_UNIX: pair(family)
selectors.DefaultSelector = selectors.SelectSelector
LACKS = {
    os: "fork forkpty register_at_fork killpg setsid getpgid getsid getuid geteuid uname sysconf wait wait4 WNOHANG "
    "O_NONBLOCK O_CLOEXEC sched_getaffinity pipe2 pread readv writev getloadavg pidfd_open",
    signal: "SIGKILL SIGHUP SIGUSR1 SIGUSR2 SIGALRM SIGCHLD SIGPIPE SIGQUIT SIGXFSZ SIG_BLOCK alarm setitimer "
    "pthread_sigmask pthread_kill siginterrupt",
    select: "poll epoll PIPE_BUF",
    selectors: "PollSelector EpollSelector",
    socket: "AF_UNIX MSG_DONTWAIT MSG_NOSIGNAL SO_REUSEPORT TCP_USER_TIMEOUT TCP_QUICKACK",
    time: "clock_gettime tzset",
}
for module, names in LACKS.items():
    for name in names.split():
        vars(module).pop(name, None)
for name in ("fcntl", "resource", "pwd", "grp", "termios", "tty", "pty", "syslog", "uvloop"):
    sys.modules[name] = None
"""

PYTHON = """
import asyncio, logging, subprocess, sys
from baton_tasks import AsyncContext, Baton, Context

app = Baton("shop")

@app.task(max_retries=1)
def flaky(ctx: Context, cents: int) -> int:
    print("x" * 10_000)
    logging.warning("y" * 10_000)
    subprocess.run([sys.executable, "-c", ""], check=True)
    assert ctx.retries
    ctx.sleep("rest", "1h")
    return ctx.step("double", lambda: 2 * cents)

@app.task
async def waits(ctx: AsyncContext) -> str:
    await ctx.sleep("rest", "1h")
    return await ctx.receive("answer")

with app.testing() as test:
    asked = waits.enqueue()
    asked.send("answer", "yes")
    print("tested", flaky.enqueue(21).result(), asked.result())

async def enqueue():
    return await (await app.remote("same").aenqueue(value=2)).aresult(60)

print("enqueued", app.remote("same").enqueue(value=1).result(60), asyncio.run(enqueue()))
"""

NODE = """
Object.defineProperty(process, "platform", { value: "win32" });
for (const name of ["getuid", "geteuid", "getgid", "execve"]) delete process[name];
"""

JAVASCRIPT = """
const { Baton } = require("baton-tasks");
const app = new Baton("shop");
const double = app.task("double", async (cents, ctx) => {
  await ctx.sleep("rest", "1h");
  return ctx.step("double", () => 2 * cents);
});
(async () => {
  console.log("enqueued", await (await app.remote("same").enqueue({ value: 1 })).result({ timeout: 60 }));
  app.testing();
  console.log("tested", await (await double.enqueue(21)).result());
})();
"""


def test_python_enqueues_and_tests(project):
    project.dev("handlers:app")
    project.write("web.py", AS_ON_WINDOWS + PYTHON.replace('"shop"', repr(project.app.name)))
    output = project.run("python3", "web.py")
    assert "tested 42 yes" in output and "enqueued 1 2" in output


def test_node_enqueues_and_tests(project):
    project.dev("handlers.mjs")
    project.write("web.cjs", NODE + JAVASCRIPT.replace('"shop"', repr(project.app.name)))
    assert project.run("node", "web.cjs") == "enqueued 1\ntested 42\n"


@pytest.mark.parametrize("start", ["_main.main()", "_launcher.main()", "Worker().run()"])
def test_a_python_worker_says_to_use_wsl(project, start):
    code = f"{AS_ON_WINDOWS}\nfrom baton_tasks import Worker, _launcher, _main\nsys.platform = 'win32'\n{start}"
    assert "Start them in WSL" in project.run("python3", "-c", code, "handlers:app", code=1)


@pytest.mark.parametrize("start", ["worker/main.js", "launcher.js"])
def test_a_node_worker_says_to_use_wsl(project, start):
    project.write("windows.cjs", NODE)
    script = REPOSITORY / "sdk/typescript/dist" / start
    assert "Start them in WSL" in project.run("node", "--require", "./windows.cjs", script, "handlers.mjs", code=1)
