"""A loaded fit takes code from `simulator=` or `problem=`, and every number from its file."""

import pickle

import format_2_fits
import matplotlib.pyplot as plt
import numpy as np
import pytest
from format_2_fits import Scaled, arrays, dosed, joint, of_trees, path_of, plain, total, trees
from release_fits import BOX, X, line, random, straight
from release_fits import path_of as release_path_of
from saved import assert_reloads

import jaxcal as jc


def test_a_joint_fit_takes_simulators_by_data_set():
    whole = jc.load(path_of("joint"), problem=joint())
    some = jc.load(path_of("joint"), {"level": dosed, "own": line})
    np.testing.assert_equal(*(vars(one.predict(X, dataset="level")) for one in (some, whole)))
    with pytest.raises(ValueError, match=r"simulator=\{'totals'"):
        some.predict(X, dataset="totals")
    with pytest.warns(RuntimeWarning, match="noise function.*problem="):
        own = some.predict(X, dataset="own")
    np.testing.assert_array_equal(own.mean, whole.predict(X, dataset="own").mean)
    assert np.all(np.isinf(own.upper))
    assert len(whole.plot().axes) == 3
    plt.close("all")


def test_each_data_set_checks_its_simulator():
    with pytest.warns(UserWarning, match="not the one that was fitted") as caught:
        jc.load(path_of("joint"), line)
    assert [str(one.message).split(":")[0] for one in caught] == ["In 'level'", "In 'totals'"]


def test_plain_pytrees_and_arrays_need_only_the_simulator():
    by_simulator = jc.load(path_of("arrays"), format_2_fits.quadratic)
    by_problem = jc.load(path_of("arrays"), problem=arrays())
    np.testing.assert_equal(vars(by_simulator.predict(X)), vars(by_problem.predict(X)))
    assert by_simulator.estimate["ends"].shape == (1, 2)
    assert by_simulator.interval("beta[slope]") == by_simulator.interval("beta[1]")


def test_a_pytree_without_its_class_is_a_dict_by_path():
    loaded = jc.load(path_of("trees"), of_trees)
    assert list(loaded.estimate["net"]) == [".weight"]
    assert loaded.estimate["plain"]["slope"][0].shape == (1,)
    for one in (loaded, pickle.loads(pickle.dumps(loaded))):
        with pytest.raises(ValueError, match="problem="):
            one.predict(X)


def test_a_problem_gives_its_classes_and_none_of_its_numbers(tmp_path):
    original = jc.load(path_of("trees"), problem=trees())
    jc.load(path_of("trees")).save(tmp_path / "again.nc")
    other = jc.load(tmp_path / "again.nc", problem=trees(factor=7.0))
    assert isinstance(other.estimate["net"], Scaled)
    assert other.estimate["net"].factor == 2.0
    np.testing.assert_equal(vars(other.predict(X)), vars(original.predict(X)))


def test_a_fresh_joint_fit_comes_back_whole():
    fit = format_2_fits.by_likelihood(joint())
    assert_reloads(fit, x=X, problem=joint(), dataset="own")


def test_a_stochastic_problem_is_accepted():
    assert repr(jc.load(release_path_of("rejection_stochastic"), problem=random()))


@pytest.mark.parametrize(
    ("name", "code", "message"),
    [
        ("values", lambda: {"simulator": line, "problem": plain()}, "not both"),
        ("values", lambda: {"simulator": {"y": line}}, "no named data sets"),
        ("joint", lambda: {"simulator": {"total": total}}, "totals"),
        ("runs_two_inputs", lambda: {"problem": plain()}, "leave problem= out"),
        ("values", lambda: {"problem": arrays()}, "lacks the free parameter 'a'"),
        ("values", lambda: {"problem": straight(BOX | {"c": 1})}, "has the fixed parameter 'c'"),
        ("values", lambda: {"problem": random()}, "lacks the single data set"),
        ("trees", lambda: {"problem": trees(size=3)}, r"'net' has .*\(3,\).* fit's .*\(2,\)"),
        (
            "values",
            lambda: {"problem": straight(BOX | {"a": jc.Parameter(0, 1, shape=(3,))})},
            r"'a' has shape \(3,\), but the fit's has shape \(\)",
        ),
        (
            "values",
            lambda: {"problem": straight(noise=lambda mean, p: None)},
            "has a noise function",
        ),
    ],
)
def test_code_that_does_not_belong_is_refused(name, code, message):
    arguments = code()
    with pytest.raises(ValueError, match=message):
        jc.load(path_of(name), **arguments)
