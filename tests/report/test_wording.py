import pytest

from learned_motion.core.motion import GateCheck
from learned_motion.report.wording import explain


@pytest.mark.parametrize(("score", "gains"), [(-0.7, False), (0.0, False), (0.4, True)])
def test_a_kept_gate_is_said_to_gain_only_if_its_score_is_above_zero(score, gains):
    sentence = explain(GateCheck(1, "accepted", 2.0, 1.0, 0.9, score))
    assert ("better than no motion" in sentence) == gains
    assert sentence.startswith("Kept") != gains
    assert f"{score:+.1f} SD" in sentence
