"""The TypeScript library in a bundle, and in projects that expect a build."""

import pytest
from support import failure

APP = """
import { Baton, Permanent } from "baton-tasks";

export const app = new Baton("shop");
app.task("refuse", () => {
  throw new Permanent("no");
});
"""


@pytest.mark.parametrize("form", ["esm", "cjs"])
def test_a_minified_bundle_is_served(project, form):
    project.write("source.mjs", APP)
    bundle = {"esm": "bundle.mjs", "cjs": "bundle.cjs"}[form]
    flags = ["--bundle", "--minify", "--platform=node", f"--format={form}", f"--outfile={bundle}"]
    project.run("node_modules/esbuild/bin/esbuild", "source.mjs", *flags)
    project.dev(bundle)
    assert failure(project.enqueue("refuse"))["error"]["type"] == "Permanent"


def test_a_worker_says_what_a_project_needs(project):
    entity = 'import { Column, Entity } from "typeorm";\n@Entity() export class Order { @Column() title!: string }'
    project.write("tsconfig.json", '{"compilerOptions": {"experimentalDecorators": true}}')
    project.write("entity.ts", entity + APP)
    project.write("server.mjs", 'import "server-only";' + APP)
    project.listen()
    assert "Compile first" in project.run("baton", "dev", "entity.ts", code=3)
    assert "--conditions=react-server" in project.run("baton", "dev", "server.mjs", code=3)
    project.dev("server.mjs", NODE_OPTIONS="--conditions=react-server")
    assert failure(project.enqueue("refuse"))["error"]["type"] == "Permanent"
