"""A resumed run of the first release gets that release's priors, and nothing else does."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from first_release_runs import PRIORS, begin_in_first_release, in_first_release

import geoinv
from geoinv.runtime.batches import in_batches
from geoinv.runtime.cluster import current_cluster, working_on
from geoinv.runtime.first_release import first_release_priors, uses_first_release_priors

pytestmark = pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")

DATA = geoinv.Observations([-2.8, -3.2], 0.1)
METHOD = geoinv.ESMDA(6, 2)
KEYS = geoinv.member_keys(0, 3)


@pytest.fixture(params=PRIORS)
def prior(request):
    return PRIORS[request.param]()


@pytest.fixture
def three_threads():
    threads = torch.get_num_threads()
    torch.set_num_threads(3)
    yield
    torch.set_num_threads(threads)


def two_cells(fields):
    return fields[:, 0, 3, [2, 15]]


def posterior_fields(prior, forward=two_cells, **options):
    problem = geoinv.Problem(prior, forward, DATA)
    return geoinv.invert(problem, METHOD, **options).dataset["field"].to_numpy()


def during_a_resumed_run(prior, folder, action):
    """The results of `action`, which the forward model calls while an old run is resumed."""
    results = []

    def forward(fields):
        if uses_first_release_priors():
            results.append(action())
        return two_cells(fields)

    begin_in_first_release(geoinv.Problem(prior, two_cells, DATA), METHOD, folder)
    posterior_fields(prior, forward, output=folder, resume=True)
    assert results
    return results


def test_a_prior_is_untouched_on_another_thread_and_after_the_run(prior, tmp_path):
    current = prior.sample(KEYS)
    with ThreadPoolExecutor(1) as pool:

        def sample_on_both_threads():
            return prior.sample(KEYS), pool.submit(prior.sample, KEYS).result()

        for in_the_run, elsewhere in during_a_resumed_run(prior, tmp_path, sample_on_both_threads):
            assert torch.equal(elsewhere, current)
            assert not torch.equal(in_the_run, current)
    assert torch.equal(prior.sample(KEYS), current)


def test_a_new_run_inside_a_resumed_one_has_the_current_priors(prior, tmp_path):
    current = posterior_fields(prior)

    def new_run():
        return posterior_fields(prior), uses_first_release_priors()

    for fields, outer_run_keeps_its_priors in during_a_resumed_run(prior, tmp_path, new_run):
        np.testing.assert_array_equal(fields, current)
        assert outer_run_keeps_its_priors


def test_a_resumed_run_that_fails_leaves_the_current_priors(tmp_path):
    def interrupt():
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        during_a_resumed_run(PRIORS["modes"](), tmp_path, interrupt)
    assert not uses_first_release_priors()


class OnThreads:
    """A user's prior, which decodes each member with a built-in prior in a pool of threads."""

    def __init__(self, inner):
        self.inner, self.threads = inner, set()
        self.sample, self.sample_latent = inner.sample, inner.sample_latent

    def decode(self, latent, keys):
        def work(batch):
            self.threads.add(threading.get_ident())
            return self.inner.decode(latent[batch], keys[batch])

        return torch.cat(in_batches(work, len(latent), 1, threaded=True))


@pytest.mark.parametrize("name", PRIORS)
def test_a_nested_prior_resumes_alike_on_several_threads(name, tmp_path, three_threads):
    torch.set_num_threads(1)
    with in_first_release():
        whole = posterior_fields(OnThreads(PRIORS[name]()))
    problem = geoinv.Problem(OnThreads(PRIORS[name]()), two_cells, DATA)
    begin_in_first_release(problem, METHOD, tmp_path)
    torch.set_num_threads(3)
    prior = OnThreads(PRIORS[name]())
    np.testing.assert_allclose(posterior_fields(prior, output=tmp_path, resume=True), whole)
    assert prior.threads - {threading.get_ident()}
    assert not np.allclose(posterior_fields(prior), whole)


def test_the_threads_of_a_batch_get_the_choice_of_priors_but_not_the_cluster(three_threads):
    def work(_batch):
        return uses_first_release_priors(), current_cluster()

    with first_release_priors(True), working_on(object()):
        assert in_batches(work, 4, 1, threaded=True) == [(True, None)] * 4
