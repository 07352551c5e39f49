"""Settings and strategies for the property tests."""

from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from jaxsbp.errors import InputError


def examples(count):
    """The same examples on every run, with no limit on the time that compiling takes."""
    slow = [HealthCheck.too_slow]
    return settings(max_examples=count, derandomize=True, deadline=None, suppress_health_check=slow)


@st.composite
def damaged(draw, originals, pieces, *, lengths=(1,), edits=1, start=0):
    """One of the texts, bytes or lists of words, with up to `edits` stretches replaced."""
    data = draw(st.sampled_from(originals))
    for _ in range(draw(st.integers(1, edits))):
        place = draw(st.integers(start, max(start, len(data) - 1)))
        data = data[:place] + draw(pieces) + data[place + draw(st.sampled_from(lengths)) :]
    return data


def one_word_of(*words):
    return st.sampled_from(words).map(lambda word: [word])


def refused_fraction(check, count, *strategies):
    """Check examples, each of which must pass or raise an `InputError` of one line.

    A fraction near 0 or 1 shows that the examples try only one of the two outcomes.
    """
    refused = []

    @examples(count)
    @given(st.tuples(*strategies))
    def attempt(arguments):
        try:
            check(*arguments)
        except InputError as error:
            assert "\n" not in str(error)
            refused.append(True)
        else:
            refused.append(False)

    attempt()
    return sum(refused) / len(refused)
