import site
import subprocess
import types
import venv
from pathlib import Path

import pytest

import tbframe as tb
from common import sir


@pytest.mark.slow
@pytest.mark.parametrize("name", tb.list_models())
def test_the_bundled_plugins_conform(name):
    model, skip = tb.load_model(name), ()
    if name == "qomariyah2022-printed":  # It exists to show this slip.
        skip = ["conservation"]
        with pytest.raises(AssertionError, match="u1 acts on infection and also changes the total"):
            tb.check_conformance(model)
    tb.check_conformance(model, skip=skip)


def typed(**changes):
    equations = {"S": "-beta*S*I/N", "I": "beta*S*I/N - gamma*I", "R": "gamma*I"}
    return sir(flows=[], equations=equations | changes, new_infections={"I": "beta*S*I/N"})


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (typed(S="-beta*S*I/N - beta*S*I/N"), "conservation: beta"),
        (typed(R="2*gamma*I"), "gamma adds more people"),
        (typed(I="beta*S*I/N"), "conservation: the population grows faster"),
        (
            sir(flows=[*sir().flows, {"from": "R", "to": "S", "rate": "gamma*I/2"}]),
            "draining: .* R when",
        ),
        (typed(R="gamma*I*floor(1e9*S)/1e12"), "derivatives: .* for R"),
        (typed(R="gamma*I + R^2"), "runs: .*blew up"),
    ],
)
def test_the_kit_finds_faults(model, message):
    tb.check_conformance(typed())
    with pytest.raises(AssertionError, match=message):
        tb.check_conformance(model)


def test_registering_in_process(fresh_registry):
    for printed in ("beta/gamma", "beta"):
        tb.register(sir(), claims=[tb.Claim("R0", where="1", printed=printed, computed="r0")])
    with pytest.raises(AssertionError, match="claims: R0: not reproduced"):
        tb.check_conformance(tb.load_model("sir"))
    module = types.ModuleType("mine")
    module.tbframe_models = tb.hookimpl(lambda: [sir().replace(name="mine")])
    tb.register(module)
    newer = types.SimpleNamespace(__name__="mine", TBFRAME_HOOK_VERSION=2)
    with pytest.raises(tb.InputError, match="hook version 2"):
        tb.register(newer)
    assert "mine" in tb.list_models()


@pytest.mark.slow
def test_a_new_plugin_installs_and_passes_its_test(cli):
    cli("new-plugin", "my-model")
    for name, message in (("my-model", "exists"), ("2x", "cannot name"), ("json", "already")):
        assert message in cli("new-plugin", name, code=1).output
    # A new environment that borrows this one's libraries, so that nothing is downloaded.
    venv.create("env")
    borrowed = "".join(f"; site.addsitedir({folder!r})" for folder in site.getsitepackages())
    (next(Path("env").glob("lib/*/site-packages")) / "borrowed.pth").write_text(
        f"import site{borrowed}"
    )

    def run(*arguments):
        return subprocess.check_output(["env/bin/python", "-m", *arguments], text=True)

    run("pip", "install", "--no-index", "--no-build-isolation", "./my-model")
    assert "my-model" in run("tbframe", "models")
    assert "1 passed" in run("pytest", "my-model")
    assert "my-model" not in tb.list_models()
