"""Past each limit comes a refusal, from a process whose memory and processor time are capped."""

import json
import subprocess
import sys

import pytest
from configs_support import CLEAN, brownian, changed, refusal, written

from vrcli import limits
from vrcli.config import load_study

pytest.importorskip("resource")

READER = """
import json, resource, sys
from vrcli.config import load_study
from vrcli.errors import ConfigError
from vrcli.estimators.registry import methods

methods()
resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
for path in sys.argv[1:]:
    try:
        load_study(path)
        print(json.dumps("accepted"), flush=True)
    except ConfigError as error:
        print(json.dumps(str(error)), flush=True)
"""


def payoff(text, more=""):
    return changed("max(S - K, 0)", text) + more


def chained(key, first, template, count):
    return f"{key}:\n  a0: {first}\n" + "".join(
        f"  a{k + 1}: {template.format(k=k, n=k + 1)}\n" for k in range(count)
    )


def with_states(count, estimator):
    text = changed("dV = -V * dt + dW2", f"dV[i] = dW[i + 1] for i in 1..{count}")
    return changed("smc: {steps: 10, paths: 1000}", estimator, changed("-0.5", "0", text))


TOO_MUCH = {
    "file size": CLEAN + "#" * (5 << 20),
    "alias expansion": CLEAN + chained("x-bomb", "&a0 [1, 1]", "&a{n} [" + "*a{k}, " * 9 + "]", 12),
    "merge expansion": CLEAN + chained("x-bomb", "&a0 {k: 1}", "&a{n} {{<<: *a{k}, k{k}: 1}}", 5000),
    "aliased text": CLEAN + "x-a: &a " + "a+" * 500_000 + "1\nx-b: [" + "*a, " * 50_000 + "]",
    "alias depth": CLEAN + chained("x-deep", "&a0 [1]", "&a{n} [*a{k}]", 5000),
    "flow nesting": CLEAN + "x-deep: " + "[" * 1_000_000,
    "block nesting": CLEAN + "x-deep:\n  " + "- " * 500_000 + "1",
    "brackets": payoff("(" * 5000 + "S" + ")" * 5000),
    "signs": payoff("-" * 5000 + "S"),
    "length": payoff("S+" * 50_000 + "S"),
    "tower": payoff("9^9^9^9"),
    "huge coefficient": payoff("1e300*(" * 9 + "S + 1" + ")" * 9),
    "digits": changed("K: 100", "K: " + "9" * 10_000),
    "squaring": payoff("a60", chained("define", "S", "a{k}*a{k}", 60)),
    "doubling": payoff("a60", chained("define", "S", "sin(a{k}) + cos(a{k})", 60)),
    "depth": payoff("a2000", chained("define", "S", "sin(a{k})", 2000)),
    "names": CLEAN + chained("define", "1", "{k}", 20_000),
    "index range": payoff("sum(S for i in 1..1e12)"),
    "nested ranges": payoff("sum(S/(i + j*k) for i in 1..9999 for j in 1..9999 for k in 1..9999)"),
    "many ranges": payoff("sum(" * 40 + "S" + (" for i in 1..2" * 30 + ")") * 40),
    "dimension": with_states(9999, "smc: {}"),
    "dates": payoff("average(S, 1e9)"),
    "many lists of dates": payoff("sum(average(S, 9000 + i) for i in 1..400)"),
    "repeated dates": payoff("sum(average(S, 10000) for i in 1..9000)"),
    "chain of events": CLEAN + "events:\n" + "".join(f"  - {{at: {k}/500, pay: {k}}}\n" for k in range(500)),
    "exercise": CLEAN + "exercise: 1e300\n",
    "basis size": with_states(20, "trcv: {basis: {kind: polynomial, degree: 1e6}}"),
    "noise terms": with_states(40, "rcv: {scheme: weak_euler}"),
    "memory": with_states(3, "trcv: {steps: 1e6, basis: {kind: polynomial, degree: 6}}"),
    "steps": changed("steps: 10", "steps: 1e300"),
    "paths": changed("paths: 1000", "paths: 1e30"),
    "repetitions": changed("repetitions: 10", "repetitions: 1e18"),
    "sweep": CLEAN + chained("sweep", "[1, 2]", "[1, 2, 3]", 60),
}


@pytest.fixture(scope="module")
def messages(tmp_path_factory):
    folder = tmp_path_factory.mktemp("too_much")
    paths = [written(folder, text, f"{number}.yaml") for number, text in enumerate(TOO_MUCH.values())]
    done = subprocess.run([sys.executable, "-c", READER, *paths], capture_output=True, text=True, check=False)
    return dict(zip(TOO_MUCH, map(json.loads, done.stdout.splitlines()), strict=False)), done.stderr


def test_each_is_refused_in_a_short_message_that_names_the_limit(messages):
    found, stderr = messages
    assert list(found) == list(TOO_MUCH), stderr
    assert {
        case: text
        for case, text in found.items()
        if "limit" not in text.partition(".yaml")[2] or len(text) > 500
    } == {}


CURVE = {"f": {"points": [0, 1], "values": [1, 2]}}
AT_A_LIMIT = {
    "parameters": (limits.NAMES, lambda n: {"parameters": {"a": [1] * n}, "tables": CURVE}),
    "unrolled parameters": (limits.NAMES, lambda n: {"parameters": {"a": f"1 for i in 2..{n}", "b": 1}}),
    "length": (limits.EXPRESSION_LENGTH, lambda n: {"payoff": "X" + " " * (n - 3) + "+1"}),
    "brackets": (limits.EXPRESSION_NESTING, lambda n: {"payoff": "(" * n + "X" + ")" * n}),
    "depth": (
        limits.EXPRESSION_DEPTH,
        lambda n: {"define": {"a0": "X"} | {f"a{k + 1}": f"sin(a{k})" for k in range(n)}},
    ),
    "index range": (limits.INDEX_RANGE, lambda n: {"payoff": f"sum(X for i in 1..{n})"}),
    "functionals": (limits.DIMENSION, lambda n: {"payoff": f"sum(X(i/1000) for i in 1..{n})"}),
    "outputs": (limits.OUTPUTS, lambda n: {"payoff": {f"a{k}": "X" for k in range(n)}}),
    "dates": (limits.DATES, lambda n: {"payoff": f"average(X, {n})"}),
    "runs": (limits.RUNS, lambda n: {"repetitions": n}),
    "steps": (limits.STEPS, lambda n: {"estimators": {"smc": {"steps": n, "paths": 10}}}),
    "epsilon": (1, lambda n: {"epsilon": [1e-100 / n, 1e100]}),
}


@pytest.mark.parametrize(("most", "keys"), AT_A_LIMIT.values(), ids=AT_A_LIMIT)
def test_a_limit_itself_is_allowed_and_one_more_is_not(most, keys):
    assert load_study(brownian(**keys(most))).cells
    assert "limit" in refusal(brownian(**keys(most + 1)))
