"""The Helm chart, with the values of the manual's guide."""

import json
import re
import subprocess
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import pytest
import yaml
from pods import Node, Pod
from support import PATIENCE, REPOSITORY, Project, until

from baton_tasks import Baton

CHART = REPOSITORY / "packaging/helm/baton"
CUSTOM = {
    "ScaledObject": "keda.sh/v1alpha1",
    "TriggerAuthentication": "keda.sh/v1alpha1",
    "ServiceMonitor": "monitoring.coreos.com/v1",
}
SHOP = """
    import time
    from baton_tasks import Baton, Context

    app = Baton("shop")

    def note(text):
        time.sleep(0.3)
        with open("../steps", "a") as file:
            file.write(f"{text}\\n")

    @app.task
    def receipt(number: int) -> None:
        note(f"receipt {number}")

    @app.task
    def order(ctx: Context, number: int) -> str:
        ctx.step("charge", note, f"charge {number}")
        ctx.sleep("pack", 1 if number >= 0 else "1d")
        ctx.step("mail", lambda: receipt.using(id=f"receipt-{number}").enqueue(number).id)
        return "VERSION"
"""


@pytest.fixture
def project(tmp_path):
    with Project(tmp_path) as project:
        blocks = re.findall(
            r"```yaml\n(# values.yaml.*?)```", (REPOSITORY / "docs/how-to/kubernetes.md").read_text(), re.DOTALL
        )
        project.values = [f"--values={tmp_path}/values{number}.yaml" for number in range(len(blocks))]
        for number, block in enumerate(blocks):
            project.write(f"values{number}.yaml", block)
        yield project


def render(project, *settings):
    text = subprocess.check_output(
        ["helm", "template", "baton", CHART, *project.values, *(f"--set={each}" for each in settings)]
    )
    return [each for each in yaml.safe_load_all(text) if each]


def test_it_passes_lint_and_its_schema_refuses_mistakes(project):
    project.run("helm", "lint", "--strict", CHART, project.values[0])
    project.run("helm", "lint", "--strict", CHART, *project.values)
    assert "image" in project.run("helm", "template", CHART, code=1)
    for mistake in ["workers.shop.replica=3", "workers.mail.image=mail", "manager.http.token=plain", "ingress.host="]:
        assert "schema" in project.run("helm", "template", CHART, *project.values, "--set", mistake, code=1)


def test_an_api_server_accepts_it_where_pods_must_be_restricted(project):
    etcd, peers, port = (project.port() for _ in range(3))
    store = f"http://127.0.0.1:{etcd}"
    project.start(
        "etcd",
        "--listen-client-urls",
        store,
        "--advertise-client-urls",
        store,
        "--listen-peer-urls",
        f"http://127.0.0.1:{peers}",
    )
    project.run("openssl", "genrsa", "-out", "accounts.key", "2048")
    project.write("tokens.csv", "secret,tester,1,system:masters")
    flags = f"""--etcd-servers={store} --bind-address=127.0.0.1 --advertise-address=127.0.0.1
        --secure-port={port} --cert-dir=certificates --token-auth-file=tokens.csv
        --service-account-issuer=test --endpoint-reconciler-type=none
        --service-account-key-file=accounts.key --service-account-signing-key-file=accounts.key
        --service-cluster-ip-range=10.0.0.0/24 --disable-admission-plugins=ServiceAccount"""
    project.start("kube-apiserver", *flags.split())
    cluster = {"server": f"https://127.0.0.1:{port}", "insecure-skip-tls-verify": True}
    parts = {"cluster": cluster, "user": {"token": "secret"}, "context": {"cluster": "it", "user": "it"}}
    project.write(
        "kubeconfig",
        json.dumps({"current-context": "it", **{f"{kind}s": [{"name": "it", kind: it}] for kind, it in parts.items()}}),
    )
    project.environment |= {"KUBECONFIG": "kubeconfig", "HOME": str(project.directory)}
    until(
        lambda: (
            project.start(
                "kubectl", "label", "namespace", "default", "pod-security.kubernetes.io/enforce=restricted"
            ).wait()
            == 0
        )
    )

    def create(*objects, code=0):
        project.write("objects.yaml", yaml.safe_dump_all(objects))
        return project.run("kubectl", "create", "--validate=strict", "-f", "objects.yaml", code=code)

    # These take any fields, since the real definitions come with KEDA and the Prometheus Operator.
    for kind, api in CUSTOM.items():
        (group, version), plural = api.split("/"), f"{kind.lower()}s"
        schema = {"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": True}}
        versions = [{"name": version, "served": True, "storage": True, "schema": schema}]
        spec = {"group": group, "scope": "Namespaced", "names": {"kind": kind, "plural": plural}, "versions": versions}
        create(
            {
                "apiVersion": "apiextensions.k8s.io/v1",
                "kind": "CustomResourceDefinition",
                "metadata": {"name": f"{plural}.{group}"},
                "spec": spec,
            }
        )
    project.run("kubectl", "wait", "--for=condition=Established", "crd", "--all")
    project.run("helm", "install", "baton", CHART, project.values[0])
    project.run("helm", "upgrade", "baton", CHART, *project.values, "--no-hooks")

    objects = render(project)
    assert {each["kind"] for each in objects} >= {*CUSTOM, "Ingress", "PodDisruptionBudget", "Job"}
    create(*(each for each in objects if each["kind"] == "Job"))
    templates = [each["spec"]["template"] for each in objects if each["kind"] in ("Deployment", "Job")]
    pods = [
        {"apiVersion": "v1", "kind": "Pod", "metadata": {"generateName": "pod-"}, "spec": each["spec"]}
        for each in templates
    ]
    assert create(*pods).count("created") == 4
    del pods[0]["spec"]["securityContext"]
    assert "violates PodSecurity" in create(pods[0], code=1)


def test_its_pods_go_through_a_rolling_deploy_and_lose_no_task(project):
    project.servers()
    for version in "123":
        (project.directory / version).mkdir()
        project.write(
            f"{version}/shop.py",
            SHOP.replace("VERSION", version).replace('"charge",', '"pay",' if version == "3" else '"charge",'),
        )
    secrets = {
        "database-url": project.database_url,
        "redis-url": project.environment["BATON_REDIS_URL"],
        "token": "sesame",
    }
    secrets |= {"oidc-secret": "unused", "slack-url": f"http://127.0.0.1:{project.port()}"}
    node = Node(project, secrets, {f"shop:{version}": version for version in "123"})
    url = f"http://127.0.0.1:{node.port}"

    def deploy(version, *more):
        return render(project, f"workers.shop.image=shop:{version}", f"workers.shop.canary.image=shop:{version}", *more)

    node.apply([each for each in deploy(1) if each["metadata"]["name"] == "baton-manager"])
    for name, scopes in {"read-key": "read", "shop-key": "read,submit"}.items():
        secrets[name] = project.run(
            "baton", "keys", name, "--scopes", scopes, BATON_URL=url, BATON_TOKEN="sesame"
        ).strip()
    order = Baton("shop", url=url, token=secrets["shop-key"]).remote("order")
    handles = [order.enqueue(number=0)]
    order.enqueue(number=-1)

    (scaled,) = (each for each in deploy(1) if each["kind"] == "ScaledObject")
    trigger = scaled["spec"]["triggers"][0]["metadata"]
    asked = urllib.request.Request(
        url + trigger["url"].partition(":7420")[2], headers={"Authorization": f"Bearer {secrets['read-key']}"}
    )
    with urllib.request.urlopen(asked) as reply:
        assert json.load(reply)[trigger["valueLocation"]] == 2

    fixed = "workers.shop.autoscaling.enabled=false"
    node.apply([each for each in deploy(1, fixed) if each["metadata"]["name"] != "baton-manager"])
    assert handles[0].result(PATIENCE) == "1"
    for version, code in [(3, 1), (2, 0)]:
        (job,) = (each for each in deploy(version) if each["kind"] == "Job")
        assert Pod(node, job["spec"]["template"]).process.wait(PATIENCE) == code
    with ThreadPoolExecutor(1) as pool:
        rolling = pool.submit(node.apply, deploy(2, fixed, "manager.settings.retention=7d"))
        while not rolling.done():
            handles.append(order.enqueue(number=len(handles)))
            time.sleep(0.05)
        rolling.result()
    assert {handle.result(PATIENCE) for handle in handles} == {"1", "2"} and len(handles) > 100
    expected = ["charge -1", *(f"{step} {number}" for number in range(len(handles)) for step in ("charge", "receipt"))]
    assert sorted(project.noted("steps", len(expected))) == sorted(expected)
