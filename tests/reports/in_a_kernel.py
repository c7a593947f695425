"""How results show and complete in a real Jupyter kernel. `make notebooks` runs this script."""

import re
import tempfile
import time

SETUP = """
import sys, jax, optax, sbmd_jax as sbmd
problem = sbmd.models.noisy_l1(num_blocks=4)
make = lambda stepsize, tag=None: sbmd.nonsmooth(problem, stepsize=stepsize)
method = sbmd.nonsmooth(problem, order="shuffled", batch_size=8)
adam = sbmd.from_optax(optax.adam(0.1), problem)
options = dict(key=0, num_seeds=4, num_steps=[10, 100], trace_at=5)
study = sbmd.study(make(0.1), **options)
comparison = sbmd.compare({"<b>_a": make(0.1), "$5_$10": make(0.01)}, **options)
sweep = sbmd.sweep(make, {"stepsize": [0.01, 0.1, 1.0], "tag": ["<i>", "b"]}, **options)
import pandas as pd
fit = sbmd.solve("lasso", pd.DataFrame({"<u>": [1.0, 2.0, 4.0]}), [1.0, 2.0, 3.0], l1=0.01)
"""
#: Each cell shows one picture. The first runs before anything has started pyplot.
PLOTS = [
    "study.plot('saved.png')",
    "study.plot()",
    "figure = study.plot()",
    "study.plot_rate('rate.pdf')",
    "study.plot_tail(study.plot_tail(), label='again')",
    "comparison.plot()",
    "comparison.plot_curves()",
    "sweep.plot()",
    "sweep.plot_curves()",
    "import matplotlib.pyplot as plt; sweep.plot(plt.subplots()[1])",
    "plt.style.use('dark_background'); comparison.plot();",
]


def execute(kernel, client, code, interrupt_after=None):
    """What a cell puts out. It is interrupted so many seconds after it first prints."""
    outputs = []

    def collect(message):
        if message["msg_type"] in ("display_data", "execute_result", "error"):
            outputs.append(message["content"])
        elif message["msg_type"] == "stream" and "ready" in message["content"]["text"]:
            time.sleep(interrupt_after)
            kernel.interrupt_kernel()

    client.execute_interactive(code, output_hook=collect, timeout=600, stop_on_error=False)
    if interrupt_after is None:
        assert not [output["traceback"] for output in outputs if "ename" in output], outputs
    return outputs


def check_completions(client):
    """Tab offers what a user calls, and not the engine's members. Jedi may see more than `dir`."""
    for name in ("method", "adam"):
        offered = set(client.complete(f"{name}.", reply=True, timeout=600)["content"]["matches"])
        assert {"init", "sample", "step", "iterate", "output", "error", "bound"} <= offered, offered
        assert not {"commit", "propose", "draw", "upkeep", "stamp", "mini_batch"} & offered, offered
        assert len(offered) < 20, offered


def check(run):
    for name, start in {
        "problem": "<Problem: ",
        "method": "<nonsmooth method on 4 blocks, order='shuffled', batch_size=8>",
        "adam": "<from_optax method on 4 blocks>",
        "method.init(0, 100)": "<state after 0 steps: ok",
    }.items():
        (shown,) = run(name)
        text = shown["data"]["text/plain"]
        assert text.startswith(start) and len(text) < 120, text

    for code in PLOTS:
        pictures = [output for output in run(code) if "image/png" in output["data"]]
        assert len(pictures) == 1, f"{code} shows {len(pictures)} pictures"

    (result,) = run("sbmd.run(make(0.1), 0, 100, trace_at=5)")
    text = result["data"]["text/plain"]
    assert text.startswith("Result(status='ok', steps=100, x=f32[") and len(text) < 100, text
    for name, shown in {
        "study": "<th>mean error</th>",
        "comparison": "<td>&lt;b&gt;_a</td>",
        "sweep": "<td>&lt;i&gt;</td>",
        "fit": "<td>&lt;u&gt;</td>",
    }.items():
        (table,) = run(name)
        assert shown in table["data"]["text/html"] and len(table["data"]["text/plain"]) < 1000

    code = "long = dict(method=make(0.1), key=0, num_steps=10**5, vectorize=False)\n"
    code += "first = sbmd.study(num_seeds=2, **long); print('ready', flush=True)\n"
    (error,) = run(code + "sbmd.study(num_seeds=10**6, **long)", interrupt_after=3)
    remedy = re.search(r"import sys; result = [\w.]+", "\n".join(error["traceback"]))
    assert error["ename"] == "KeyboardInterrupt" and remedy, error
    run(remedy[0] + "; assert (result.errors[:2] == first.errors).all()")


if __name__ == "__main__":
    from jupyter_client.manager import start_new_kernel  # pytest imports this file without it.

    with tempfile.TemporaryDirectory() as folder:
        kernel, client = start_new_kernel(cwd=folder)
        try:
            execute(kernel, client, SETUP)
            check_completions(client)
            check(lambda code, **options: execute(kernel, client, code, **options))
        finally:
            client.stop_channels()
            kernel.shutdown_kernel(now=True)
    print("Results show as they should in a kernel.")
