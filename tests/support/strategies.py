"""Sightings chosen to collide: few keys, few weights, few attribute values."""

from hypothesis import strategies as st

from vennd.sketch import Sampling

samplings = st.builds(
    Sampling,
    k=st.integers(2, 8),
    ranks=st.sampled_from(["priority", "exponential"]),
    seed=st.integers(0, 50),
    threshold=st.sampled_from([None, None, 0.4]),
    sightings=st.sampled_from([0, 1, 2, 3, 32]),
    registers=st.sampled_from([True, True, False]),
)
keys = st.sampled_from([*"abcdefghijklmnop", "é", "a-key-of-some-length", "x" * 70, "nul\0"])
weights = st.sampled_from([1.0, 1.0, 1.0, 0.5, 2.0, 99.85])
attrs = st.dictionaries(
    st.sampled_from(["class", "axles"]), st.sampled_from(["taxi", "bus", 0, 2, 2.5, True, False])
)
sightings = st.one_of(
    st.lists(st.tuples(keys, weights, attrs), max_size=60),
    st.lists(st.tuples(keys, st.just(1.0), st.just({})), max_size=60),
)
times = st.sampled_from([0, 0, 1, 2, 3, 1000, 86_400_000])
timed_sightings = st.one_of(
    st.lists(st.tuples(keys, weights, attrs, times), max_size=60),
    st.lists(st.tuples(st.sampled_from("abc"), weights, attrs, times), min_size=15, max_size=60),
    st.lists(st.tuples(st.sampled_from("abcd"), st.just(1.0), st.just({}), times), max_size=60),
    sightings,
)
