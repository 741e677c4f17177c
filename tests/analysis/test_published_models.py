"""Models from the literature that tbframe does not bundle, each against its paper's own R0.

The values are made up. Where a paper counts a whole cycle from person to mosquito to person, its R0
is the square of the next-generation matrix's.
"""

import numpy as np
import pytest

import tbframe as tb
from common import deaths, epidemic


def blower(Pi=4000, beta=5e-5, p=0.05, v=0.00256, mu=0.022, muT=0.139):
    """Blower and others (1995), Nature Medicine 1, 815-821: fast and slow tuberculosis."""
    values = locals()
    flows = ["-> X : Pi", "X -> L ! (1 - p)*beta*X*T", "X -> T ! p*beta*X*T", "L -> T : v*L"]
    flows += ["T -> : muT*T", *deaths("X L T")]
    cases = beta * Pi / mu / (mu + muT)
    model = epidemic(flows, {"X": 1e5, "L": 5e4, "T": 100}, "L T", dict(values))
    return model, cases * p + cases * (1 - p) * v / (v + mu)


def feng(Lam=417, bc=13, k=0.05, mu=0.0167, d=0.1, r=1, p=0.4, sigma=0.9):
    """Feng, Castillo-Chavez and Capurro (2000), Theor. Popul. Biol. 57, 235-247: reinfection."""
    model = tb.Model(
        parameters=locals(),
        infected=["E", "I"],
        compartments={"S": 2e4, "E": 3000, "I": 200, "T": 500},
        definitions={"N": "S + E + I + T"},
        equations={
            "S": "Lam - bc*S*I/N - mu*S",
            "E": "bc*S*I/N - p*bc*E*I/N - (mu + k)*E + sigma*bc*T*I/N",
            "I": "p*bc*E*I/N + k*E - (mu + r + d)*I",
            "T": "r*I - sigma*bc*T*I/N - mu*T",
        },
        new_infections={"E": "bc*(S + sigma*T)*I/N"},
    )
    return model, bc / (mu + r + d) * k / (mu + k)


def treatment(b1=20, b2=8, nu=0.3, d=0.02, r1=0.4, r2=1.5, p=0.2):
    """Van den Driessche and Watmough (2002), Math. Biosci. 180, 29-48: treatment that may fail."""
    values = dict(locals())
    flows = ["-> S : d*N", "S -> E ! b1*S*I/N", "T -> E ! b2*T*I/N", "E -> I : nu*E"]
    flows += ["E -> T : r1*E", "I -> E : p*r2*I", "I -> T : (1 - p)*r2*I", *deaths("S E I T", "d")]
    start = {"S": 700, "E": 90, "I": 10, "T": 200}
    model = epidemic(flows, start, "E I", values, definitions={"N": "S + E + I + T"})
    return model, b1 * nu / ((d + nu + r1) * (d + r2) - nu * p * r2)


def ross_macdonald(m=5, a=0.3, b=0.5, c=0.4, r=0.01, g=0.1):
    """Smith and others (2012), PLoS Pathogens 8, e1002588: Ross's malaria model, in shares."""
    model = tb.Model(
        parameters=locals(),
        infected=["x", "z"],
        compartments={"x": 0.2, "z": 0.01},
        equations={"x": "m*a*b*z*(1 - x) - r*x", "z": "a*c*x*(1 - z) - g*z"},
        new_infections={"x": "m*a*b*z*(1 - x)", "z": "a*c*x*(1 - z)"},
    )
    return model, np.sqrt(m * a**2 * b * c / (g * r))


def esteva(b=0.5, bh=0.75, bv=0.9, A=5000, mv=0.25, mh=4.57e-5, gh=0.1428, m=2000):
    """Esteva and Vargas (1998), Math. Biosci. 150, 131-151: dengue, with other hosts to bite."""
    values = dict(locals())
    flows = ["-> Sh : mh*Nh", "Sh -> Ih ! bh*b/(Nh + m)*Sh*Iv", "Ih -> Rh : gh*Ih", "-> Sv : A"]
    flows += ["Sv -> Iv ! bv*b/(Nh + m)*Sv*Ih", *deaths("Sh Ih Rh", "mh"), *deaths("Sv Iv", "mv")]
    start = {"Sh": 8000, "Ih": 500, "Rh": 1500, "Sv": 3000, "Iv": 4000}
    model = epidemic(flows, start, "Ih Iv", values, definitions={"Nh": "Sh + Ih + Rh"})
    return model, np.sqrt(b**2 * bh * bv * 1e4 * A / mv / ((1e4 + m) ** 2 * mv * (gh + mh)))


def chitnis(Lh=0.033, ph=1.1e-4, pv=0.13, sv=0.5, sh=19, bhv=0.022, bvh=0.48, brv=0.048):
    """Chitnis, Cushing and Hyman (2006), SIAM J. Appl. Math. 67, 24-45: malaria, with crowding."""
    nh, nv, gh, dh, rh, m1h, m2h, m1v, m2v = (
        0.1,
        0.091,
        0.0035,
        9e-5,
        5.5e-4,
        1.6e-5,
        3e-7,
        0.033,
        2e-5,
    )
    values = dict(locals())
    flows = ["-> Sh : Lh + ph*Nh", "Sh -> Eh ! bites*bhv*Iv*Sh", "Eh -> Ih : nh*Eh"]
    flows += ["Ih -> Rh : gh*Ih", "Rh -> Sh : rh*Rh", "Ih -> : dh*Ih", "-> Sv : pv*Nv"]
    flows += ["Sv -> Ev ! bites*(bvh*Ih + brv*Rh)*Sv", "Ev -> Iv : nv*Ev"]
    flows += [*deaths("Sh Eh Ih Rh", "(m1h + m2h*Nh)"), *deaths("Sv Ev Iv", "(m1v + m2v*Nv)")]
    sums = {"Nh": "Sh + Eh + Ih + Rh", "Nv": "Sv + Ev + Iv", "bites": "sv*sh/(sv*Nv + sh*Nh)"}
    start = {"Sh": 500, "Eh": 10, "Ih": 30, "Rh": 0, "Sv": 4000, "Ev": 100, "Iv": 50}
    people = (ph - m1h + np.sqrt((ph - m1h) ** 2 + 4 * m2h * Lh)) / (2 * m2h)
    mosquitoes = (pv - m1v) / m2v
    fh, fv, bites = m1h + m2h * people, pv, sv * sh / (sv * mosquitoes + sh * people)
    to_people = nv / (nv + fv) * bites * people * bhv / fv
    to_mosquitoes = (
        nh / (nh + fh) * bites * mosquitoes / (gh + dh + fh) * (bvh + brv * gh / (rh + fh))
    )
    model = epidemic(flows, start, "Eh Ih Rh Ev Iv", values, definitions=sums)
    return model, np.sqrt(to_people * to_mosquitoes)


@pytest.mark.parametrize("paper", [blower, feng, treatment, ross_macdonald, esteva, chitnis])
def test_r0_is_the_papers(paper):
    model, expected = paper()
    assert float(tb.r0(model)) == pytest.approx(expected, rel=1e-9)
    first = next(iter(model.parameters))
    changed = {first: 1.7 * model.parameters[first].value}
    assert float(tb.r0(model, parameters=changed)) == pytest.approx(paper(**changed)[1], rel=1e-9)
    endemic = tb.equilibria(model, starts=20).isel(equilibrium=-1)
    assert not endemic["disease_free"]
    assert tb.effective_r(model, initial=endemic, times=[0]).item() == pytest.approx(1)
    tb.check_conformance(model)
