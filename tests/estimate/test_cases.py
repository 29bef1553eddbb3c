"""Empty, exact and tiny sets; groups; warnings; refusals."""

import json
import operator
from dataclasses import asdict, replace
from itertools import product

import numpy as np
import pytest

from tests.evaluation.worlds import World, holds
from tests.support.reference import entries_of, sketch_of
from vennd import QueryError
from vennd.errors import MismatchError
from vennd.estimate import (
    ESTIMATORS,
    AtLeast,
    Avg,
    Count,
    Difference,
    Estimator,
    Hamming,
    Intersection,
    Jaccard,
    Leaf,
    Share,
    Sum,
    Union,
    Weight,
    limiting_leaf,
)
from vennd.estimate.calibration import regression
from vennd.sketch import Entries, Sampling, merge

SAMPLING = Sampling(k=64)
ask = Estimator(SAMPLING).answer


def leaf(keys):
    return Leaf(sketch_of(SAMPLING, keys))


def described(keys, weight=lambda key: 1, **attrs):
    sightings = [(key, weight(key), {name: f(key) for name, f in attrs.items()}) for key in keys]
    return Leaf(merge(SAMPLING, [], entries_of(SAMPLING, sightings)))


def exactly(answer):
    assert answer.exact and answer.lower == answer.estimate == answer.upper and not answer.warnings
    return answer.estimate


@pytest.mark.parametrize("nothing", [Union([]), leaf([])], ids=["no pane", "empty pane"])
def test_a_set_with_nothing_in_the_window(nothing):
    a = leaf([1, 2])
    assert exactly(ask(Count(Intersection([a, nothing])))) == 0
    assert exactly(ask(Count(Intersection([nothing, a])))) == 0
    assert exactly(ask(Count(Difference(a, nothing)))) == 2


def test_a_tiny_set_inside_a_huge_one_is_bounded_by_its_own_size():
    world, sampled = World({"a": np.arange(50), "b": np.arange(100_000)}), 0
    for seed in range(150):
        draw = world.draw(seed)
        both = draw.answer(lambda d: Count(Intersection([d["a"], d["b"]])))
        region = draw.answer(lambda d: lambda e: dict(e.overlap([d["a"], d["b"]]))[0, 1])
        for answer in (both, region):
            assert answer.lower <= answer.estimate <= answer.upper == 50
        sampled += both.samples
    assert sampled, "no run had a key that counts for more than 50"


@pytest.mark.parametrize("name", [name for name in ESTIMATORS if name != "lcs"])
def test_jaccard_of_two_empty_sets_is_null(name):
    answer = Estimator(SAMPLING, name).answer(Jaccard(leaf([]), Union([])))
    fields = json.loads(json.dumps(asdict(answer), allow_nan=False))
    assert (fields["estimate"], fields["lower"], fields["upper"]) == (None, 0, 1)


def test_a_key_sent_to_one_set_five_times_is_in_one_set():
    repeated = Union([leaf(["x"] * 5), leaf(["x"])])
    assert exactly(ask(Count(AtLeast(2, [repeated, leaf(["y"]), leaf(["z"])])))) == 0
    assert exactly(ask(Count(AtLeast(2, [repeated, leaf(["x"]), leaf(["z"])])))) == 1


LEFT = {"empty": set(), "exact": set(range(980, 1020)), "estimating": set(range(2000))}
RIGHT = {"empty": set(), "exact": set(range(990, 1030)), "estimating": set(range(1000, 4000))}
LEAVES = {frozenset(keys): leaf(keys) for keys in (*LEFT.values(), *RIGHT.values())}
OPERATORS = {
    "union": (lambda a, b: Count(Union([a, b])), operator.or_, None),
    "intersection": (lambda a, b: Count(Intersection([a, b])), operator.and_, None),
    "difference": (lambda a, b: Weight(Difference(a, b)), operator.sub, None),
    "atleast": (lambda a, b: Count(AtLeast(3, [a, b, a, b, a])), lambda a, b: a, None),
    "hamming": (Hamming, operator.xor, None),
    "jaccard": (Jaccard, operator.and_, operator.or_),
    "share": (Share, operator.and_, lambda a, b: b),
}


@pytest.mark.parametrize(("left", "right", "name"), list(product(LEFT, RIGHT, OPERATORS)))
def test_every_pairing_of_empty_exact_and_estimating(left, right, name):
    a, b, (make, part, whole) = LEFT[left], RIGHT[right], OPERATORS[name]
    measure = make(LEAVES[frozenset(a)], LEAVES[frozenset(b)])
    divisor = len(whole(a, b)) if whole else 1
    names = ["perkey", "union", "scs", "ml"] + ["lcs"] * (name == "union")
    for estimator in names + ["mimic", "mimic_wsr", "mimic_wsrd"] * bool(whole):
        answer = Estimator(SAMPLING, estimator, 0.999).answer(measure)
        json.dumps(asdict(answer), allow_nan=False)
        if not divisor:
            assert (answer.estimate, answer.lower, answer.upper) == (None, 0, 1)
            continue
        truth = len(part(a, b)) / divisor
        assert holds(answer, truth), estimator
        assert answer.estimate is None or answer.lower <= answer.estimate <= answer.upper
        assert answer.exact == (answer.lower == answer.upper), estimator
        if "estimating" not in (left, right):
            assert exactly(answer) == pytest.approx(truth)
    if divisor and "empty" in (left, right) and not part(a, b):
        assert exactly(ask(measure)) == 0


def test_groups_and_regions_add_up_to_the_whole():
    a = described(range(3000), weight=lambda key: 1 + key % 5, size=lambda key: key % 3)
    b = described(range(2000, 4000), weight=lambda key: 1 + key % 5, size=lambda key: key % 3)
    for measure in (Count(Union([a, b])), Weight(Difference(a, b)), Sum("size", a)):
        rows = Estimator(SAMPLING).by(measure, "size")
        assert [value for value, _ in rows] == [0, 1, 2]
        assert sum(row.estimate for _, row in rows) == pytest.approx(ask(measure).estimate)
    scs = Estimator(SAMPLING, "scs")
    regions = {inside: answer.estimate for inside, answer in scs.overlap([a, b])}
    assert regions[(0,)] == pytest.approx(scs.answer(Count(Difference(a, b))).estimate)
    assert sum(regions.values()) == pytest.approx(scs.answer(Count(Union([a, b]))).estimate)


@pytest.mark.parametrize("name", ["perkey", "union", "scs", "lcs"])
def test_a_sum_adds_value_over_probability(name):
    traits = {"weight": lambda key: 1 + key % 5, "level": lambda key: key % 7 - 2.5}
    both = Union([described(range(900), **traits), described(range(600, 2500), **traits)])
    both = Union(Leaf(replace(pane.sketch, registers=None)) for pane in both.items)
    estimator = Estimator(SAMPLING, name)
    entries, chances = estimator.sample(both)
    total = (entries.attrs["level"].tolist() / chances).sum()
    assert estimator.answer(Sum("level", both)).estimate == pytest.approx(total)
    mean = total / (1 / chances).sum()
    assert estimator.answer(Avg("level", both)).estimate == pytest.approx(mean)


def test_sums_of_exact_sets_are_exact_and_skip_what_is_missing():
    keys = Union([described(range(4), level=lambda key: key - 1), leaf([8, 9])])
    assert exactly(ask(Sum("level", keys))) == 2
    assert exactly(ask(Avg("level", keys))) == 0.5
    assert ask(Avg("level", leaf([8]))).estimate is None


@pytest.mark.parametrize("value", [0, 0.1, 5, -7])
def test_an_average_of_equal_sampled_values_allows_for_others_on_both_sides(value):
    for size in (1000, 2000, 3000):
        answer = ask(Avg("x", described(range(size), x=lambda _: value)))
        assert answer.upper > value + 0.001
        assert answer.lower < value - 0.001 or answer.lower == value == 0


@pytest.mark.parametrize("scale", [1e-99, 1e99])
def test_extreme_weights_and_values_only_scale_the_answer(scale):
    def answers(unit):
        keys = described(range(999), lambda key: unit * (1 + key % 5), x=lambda key: key * unit**3)
        weight, total = ask(Weight(keys)), ask(Sum("x", keys))
        return np.array([(a.estimate, a.lower, a.upper) for a in (weight, total)])

    assert answers(scale) / [[scale], [scale**3]] == pytest.approx(answers(1))


def test_an_answer_on_few_keys_says_so_and_how_to_do_better():
    a, b = leaf(range(5000)), leaf(range(4900, 9900))
    (warning,) = ask(Count(Intersection([a, b]))).warnings
    assert "few keys" in warning and "raise k" in warning
    assert not ask(Count(Union([a, b]))).warnings


def test_weights_that_differ_between_panes_use_the_largest_and_warn():
    answer = ask(Weight(Union([described([1, 2], lambda _: 2), described([2, 3], lambda _: 5)])))
    assert answer.estimate == 12
    assert "weights differ between panes for 1 sampled key" in answer.warnings[0]


def test_counts_stay_unbiased_when_weights_differ_between_panes():
    light = World({"a": np.arange(400)}, k=16)
    heavy = World({"a": np.arange(200, 600)}, k=16, weights=1.0 + np.arange(600) % 9)
    found = []
    for seed in range(500):
        draw = light.draw(seed)
        panes, estimator = [draw["a"], heavy.draw(seed)["a"]], Estimator(draw.sampling)
        found.append([estimator.answer(Count(AtLeast(m, panes))).estimate for m in (1, 2)])
    noise = np.std(found, axis=0) / np.sqrt(len(found))
    assert (abs(np.mean(found, axis=0) - [600, 200]) < 3 * noise).all()


def test_attributes_that_differ_or_are_text_warn():
    answer = ask(Sum("x", Union([described([1, 2], x=lambda _: 1), described([2], x=lambda _: 7)])))
    assert answer.estimate == 8 and "'x' differs between the sightings" in answer.warnings[0]
    assert "total(x, E)" in answer.warnings[0]
    answer = ask(Sum("x", described([1, 2], x=lambda key: 3 if key == 1 else "three")))
    assert answer.estimate == 3 and "is text for 1 sampled key" in answer.warnings[0]


def test_the_limiting_leaf_has_the_least_threshold():
    exact, small, large = leaf([1]), leaf(range(100)), leaf(range(9000))
    assert limiting_leaf([small, Difference(exact, large)]) is large
    assert limiting_leaf([exact]) is None


@pytest.mark.parametrize(
    ("name", "measure", "reason"),
    [
        ("lcs", Count(Intersection([leaf([1]), leaf([2])])), "only to unions"),
        ("lcs", Jaccard(leaf([1]), leaf([2])), "only to unions"),
        ("mimic", Count(leaf([1])), "only to jaccard and share"),
        ("ml", Sum("x", leaf([1])), "not attributes"),
        ("perky", Count(leaf([1])), "did you mean 'perkey'"),
        ("perkey", Sum("x", described([1], x=str)), "must hold numbers"),
    ],
)
def test_what_does_not_apply_is_refused_with_the_reason(name, measure, reason):
    with pytest.raises(QueryError, match=reason):
        Estimator(SAMPLING, name).answer(measure)


@pytest.mark.parametrize("confidence", [0, 1, 95, float("nan")])
def test_a_confidence_is_between_0_and_1(confidence):
    with pytest.raises(QueryError, match="confidence"):
        Estimator(SAMPLING, confidence=confidence)


def test_sketches_of_another_seed_are_refused():
    with pytest.raises(MismatchError):
        ask(Count(Leaf(sketch_of(Sampling(seed=1), [1]))))


@pytest.mark.parametrize("weights", [[1.0], [1.0, 2.0]], ids=["equal", "unequal"])
def test_many_sets_whose_hashes_differ_only_in_their_last_bits(weights):
    hashes = (2**62 + np.arange(40)).astype(np.uint64)
    table = Entries(hashes, np.resize(weights, 40), None, {})
    rows = [np.arange(first, 40, 5) for first in (4, 3, 2, 1, 0, 4)]
    sets = [Leaf(merge(SAMPLING, [], table.take(each))) for each in rows]
    assert exactly(ask(Count(Union(sets)))) == 40
    assert exactly(ask(Count(AtLeast(2, sets)))) == 8


def test_an_intersection_of_sampled_sets_whose_weights_differ_warns_of_its_interval():
    light, heavy = (described(range(999), lambda key, n=n: 1 + key * n % 7) for n in (1, 3))
    assert (
        "wrong by more than its interval" in ask(Weight(Intersection([light, heavy]))).warnings[0]
    )
    assert not ask(Count(Intersection([light, heavy]))).warnings


def test_a_sample_as_precise_as_its_registers_is_not_calibrated(monkeypatch):
    days = [leaf(range(1000 * day, 1000 * day + 999)) for day in range(12)]
    monkeypatch.setattr(regression, "_AMPLE_KEYS", 600)
    assert [ask(Count(Union(days[:n]))).calibrated for n in (9, 12)] == [True, False]
