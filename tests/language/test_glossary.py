"""Which words of a sentence are symbols."""

import pytest

from epicontrol.language.glossary import Glossary

NAMES = ["A", "a", "I", "I0", "H", "R", "R0", "S", "C", "u", "gamma", "cost", "infections", "Dec"]
GLOSSARY = Glossary.of({name: f"<{name}>" for name in NAMES}, ["65+", "S", "0-19"])


@pytest.mark.parametrize(
    "told",
    [
        "A plan with <a> up to 0.5 keeps <A> at or below 100 with a probability of 95%.",
        "<A> peaks at 12 on 3 Dec 2021. A real outbreak would have died out.",
        "Until day 7, set <a> to 0.2, set <cost> to 1, and then plan again. <cost> is taken to have been idle.",
        "The mean of <A> never rises. <a> and <cost> cannot be told apart.",
        "The model fits <I> with <I0> = 2, <cost> = 3 and <R0> = 2, which gives R0 = 2.1.",
        'It breaks the soft limit "I + H <= cost", with <I> + <H> at 3, at a cost of 5.',
        "It holds infections to 300, and brings integral(u^2 + I) to 4; Ia and xI are others.",
        "<I> falls below zero. Make the flow stop as I empties: multiply it by I. Then <I> rises.",
        "<C> may be transposed. C.T would fit. R-hat is 1.2. For a rate, lognormal and gamma stay above 0.",
        "A plan with <u> up to 1 (only for S) keeps <S> at or above 5.",
    ],
)
def test_symbols_are_replaced_and_words_that_look_like_them_are_not(told):
    plain = told.replace("<=", "≤").replace("<", "").replace(">", "").replace("≤", "<=")
    assert GLOSSARY.sentence(plain) == told


@pytest.mark.parametrize(
    ("plain", "told"),
    [
        ("H[65+]", "<H> (65+)"),
        ("H in 65+", "<H> (65+)"),
        ("H[65+,S]", "<H> (65+, S)"),
        ("sum(H)", "<H>"),
        ("x[S] / I", "x[S] / <I>"),
    ],
)
def test_strata_follow_the_label(plain, told):
    assert GLOSSARY.formula(plain) == told
    assert GLOSSARY.sentence(f"There, {plain} reaches 5.") == f"There, {told} reaches 5."


def test_a_label_that_holds_a_symbol_is_left_whole_and_a_shared_one_is_told_apart():
    glossary = Glossary.of({"I": r"Hepatitis A \1", "A": "Ill", "B": "Ill"})
    once = glossary.sentence("With I at 3, A reaches 4 and B reaches 5.")
    assert once == glossary.sentence(once) == r"With Hepatitis A \1 at 3, Ill (A) reaches 4 and Ill (B) reaches 5."
