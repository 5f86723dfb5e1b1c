"""Runs a rendered chart's pods as local processes, with their own commands, variables, probes and grace periods."""

import asyncio
import itertools
import threading
import time
import urllib.request
from contextlib import suppress

from support import until


class Pod:
    """Only its addresses and paths are changed. Its image is a directory of the project."""

    def __init__(self, node, template):
        self.spec = template["spec"]
        (self.container,) = self.spec["containers"]
        self.ports = {port["name"]: node.project.port() for port in self.container.get("ports", [])}
        local = {
            f"0.0.0.0:{port['containerPort']}": f"127.0.0.1:{self.ports[port['name']]}"
            for port in self.container.get("ports", [])
        }
        local |= node.addresses
        variables = {each["name"]: value for each in self.container["env"] if (value := node.value(each)) is not None}
        variables = {name: local.get(value, value) for name, value in variables.items()}
        command = [node.files.get(word, word) for word in self.container["command"]]
        own = {name: node.project.environment[name] for name in ("PATH", "PYTHONPATH")}
        settings = [f"{name}={value}" for name, value in (own | variables).items()]
        self.process = node.project.start(
            "env", "-i", "-C", node.images.get(self.container["image"], "."), *settings, *command
        )

    def passes(self, probe):
        get = self.container[probe]["httpGet"]
        with (
            suppress(OSError),
            urllib.request.urlopen(f"http://127.0.0.1:{self.ports[get['port']]}{get['path']}", timeout=3),
        ):
            return True
        return False

    def await_ready(self):
        for probe in ("startupProbe", "livenessProbe", "readinessProbe"):
            until(lambda probe=probe: probe not in self.container or self.passes(probe))

    def delete(self):
        pause = self.container.get("lifecycle", {}).get("preStop", {}).get("sleep", {}).get("seconds", 0)
        time.sleep(pause)
        self.process.terminate()
        assert self.process.wait(self.spec["terminationGracePeriodSeconds"] - pause) == 0


class Node:
    def __init__(self, project, secrets, images):
        self.project, self.secrets, self.images = project, secrets, images
        self.files, self.pods, self.port = {}, {}, project.port()
        self.addresses = {"http://baton-manager.default.svc:7420": f"http://127.0.0.1:{self.port}"}
        self._turns = itertools.count()
        threading.Thread(target=asyncio.run, args=[self._serve()], daemon=True).start()

    def value(self, variable):
        if "value" in variable:
            return variable["value"]
        secret = variable["valueFrom"]["secretKeyRef"]
        return self.secrets.get(secret["key"]) if secret.get("optional") else self.secrets[secret["key"]]

    def apply(self, objects):
        """Rolls each deployment: a new pod is ready before an old one goes."""
        for each in objects:
            for name, text in each.get("data", {}).items():
                self.project.write(name, text)
                self.files[f"/etc/baton/{name}"] = str(self.project.directory / name)
        for each in (each for each in objects if each["kind"] == "Deployment"):
            assert each["spec"]["strategy"]["rollingUpdate"]["maxUnavailable"] == 0
            pods = self.pods.setdefault(each["metadata"]["name"], [])
            old = list(pods)
            for _ in range(each["spec"].get("replicas", 1)):
                pod = Pod(self, each["spec"]["template"])
                pod.await_ready()
                pods.append(pod)
                if old:
                    pods.remove(old[0])
                    old.pop(0).delete()

    async def _serve(self):
        """The managers' Service."""

        async def pipe(reader, writer):
            with suppress(OSError):
                while data := await reader.read(65536):
                    writer.write(data)
            writer.close()

        async def connect(reader, writer):
            pods = self.pods["baton-manager"]
            theirs = await asyncio.open_connection("127.0.0.1", pods[next(self._turns) % len(pods)].ports["http"])
            await asyncio.gather(pipe(reader, theirs[1]), pipe(theirs[0], writer))

        await (await asyncio.start_server(connect, "127.0.0.1", self.port)).serve_forever()
