"""The papers' learning problems, and their peers."""

import warnings
from dataclasses import replace

import numpy as np
import torch
from sklearn import decomposition, linear_model

from deconv import estimators
from deconv.files.tables import read_tables
from deconv.learning.examples import EXAMPLES, Data, compare_solvers, mixture_data, uniform_data
from deconv.learning.factorisation import Factorisation
from deconv.learning.graph_nmf import clustering_scores
from deconv.operators.linear import Matrix
from deconv.penalties.proximal import NonNegative, SparseNonNegative
from deconv.penalties.smooth import Logistic, Quadratic
from deconv.solvers import ConstantInertia, DynamicInertia, Palm, Sabrina, minimise
from tests.benchmarks.common import in_fresh_process, inertia_table, ipiano_row, table, timed


def _load(data, name):
    return [Data(part.values, part.labels) for part in read_tables(data / "matrices" / name)]


def _faces(data, name):
    samples = _load(data, name)[0].samples
    return samples / samples.max()


def _compare(name, parts, checkpoints=(), **settings):
    runs, _ = compare_solvers(EXAMPLES[name], parts, **settings)
    columns = ["solver", *(f"epoch {k}" for k in checkpoints), *next(iter(runs.values())).figures]
    rows = (
        [solver, *(run.history.objective[k] for k in checkpoints), *run.figures.values()]
        for solver, run in runs.items()
    )
    table(columns, rows)
    return runs


def bench_mixture():
    """n = 200,000, d = 10, K = 30: the time to reach PALM's and studenttmixture's likelihoods."""
    from studenttmixture import EMStudentMixture

    samples = mixture_data(200_000, 0).samples

    def fit(**settings):
        return estimators.StudentTMixture(30, tol=0, **settings).fit(samples)

    palm, ispalm = fit(solver="palm"), fit(max_iter=12)
    seconds = ispalm.history_.seconds_to_reach(palm.objective_)
    print(f"PALM: {palm.objective_:.4f} after 50 epochs, {palm.history_.seconds[-1]:.1f} s")
    print(f"iSPALM: there in {seconds:.1f} s, a ratio of {seconds / palm.history_.seconds[-1]:.2f}")
    peer = EMStudentMixture(30, fixed_df=False, random_state=0, max_iter=100)
    _, peer_seconds = timed(lambda: peer.fit(samples))
    peer.converged_ = True  # it refuses to score a fit that stopped at its iteration limit
    target = -peer.score(samples)
    print(f"studenttmixture: {target:.4f} in {peer_seconds:.1f} s")
    ours, total = timed(lambda: fit(max_iter=40, init="k-means"))
    seconds = ours.history_.seconds_to_reach(target) + total - ours.history_.seconds[-1]
    print(f"iSPALM from k-means: {ours.objective_:.4f} in {total:.1f} s")
    print(f"  there in {seconds:.1f} s, a ratio of {seconds / peer_seconds:.2f}")


def _sparse_pca_at_full_size():
    _compare("sparse-pca", [uniform_data(1_000_000, 0)], (5, 10, 20))


def bench_sparse_pca():
    """The four solvers at n = 1,000,000, d = 20, r = 5."""
    print(f"peak memory {in_fresh_process(_sparse_pca_at_full_size)[2]:.2f} GB")


def _mnist(data, layers, epochs):
    settings = {"hidden_layer_sizes": layers}
    example = replace(EXAMPLES["pnn"], settings=settings)
    runs, _ = compare_solvers(example, _load(data, "mnist.npz"), solver="ispalm", epochs=epochs)
    print(runs["ispalm"].figures, np.round(runs["ispalm"].history.objective, 3))


def bench_pnn(data):
    """iSPALM on all of MNIST for 30 epochs, with layers of 400, 200 and 100."""
    _mnist(data, (400, 200, 100), 30)


def bench_pnn_wide(data):
    """The same for 15 epochs, with the default layers of 784, 392 and 196."""
    _mnist(data, None, 15)


def bench_pnn_order(data):
    """The four solvers on 5,000 MNIST digits, at half their resolution."""
    parts = [
        Data(
            part.samples[:5000].reshape(-1, 14, 2, 14, 2).mean((2, 4)).reshape(-1, 196),
            part.labels[:5000],
        )
        for part in _load(data, "mnist.npz")
    ]
    _compare("pnn", parts, (2, 5), epochs=10)


def bench_nmf(data):
    """ORL, r = 25, 33%: five seeds, the table of inertia settings, and BPSGE."""
    faces = _faces(data, "orl.npz")
    fits = [estimators.SparseNMF(25, 0.33, random_state=seed).fit(faces) for seed in range(5)]
    print("iPALM after 500 iterations:", [round(fit.objective_, 1) for fit in fits])
    bregman = estimators.SparseNMF(25, 0.33, "bpsge-sarah", max_iter=100).fit(faces)
    print(f"BPSGE-SARAH after 100 epochs: {bregman.objective_:.1f}")
    penalties = NonNegative(), SparseNonNegative(int(0.33 * 4096))
    problem = Factorisation(torch.from_numpy(faces).float(), penalties)
    torch.manual_seed(0)
    start = torch.rand(400, 25), penalties[1].prox(torch.rand(25, 4096), 0)
    # The paper's first block is the sparse one, which is the second here.
    inertias = {str(a): ConstantInertia(a) for a in (0.0, 0.2, 0.4)}
    inertias |= {f"{a}, {2 * a}": ConstantInertia((2 * a, a)) for a in (0.2, 0.4)}
    inertias["dynamic"] = DynamicInertia()
    for backtracking in (False, True):
        print("backtracking" if backtracking else "exact Lipschitz constants")
        solvers = {
            name: Palm(inertia, backtracking=backtracking) for name, inertia in inertias.items()
        }
        inertia_table(problem, start, solvers, (100, 500, 1000))
    ipiano_row(problem, start, (100, 500, 1000))


def bench_graph_nmf(data):
    """BPSGE-SAGA, 50 epochs: the mean of 10 runs, in percent."""

    def row(name, long_steps, runs):
        (part,) = _load(data, name)
        rank, scores = len(np.unique(part.labels)), []
        for seed in range(runs):
            model = estimators.GraphNMF(rank, long_steps=long_steps, random_state=seed)
            scores.append(
                list(clustering_scores(part.labels, model.fit_predict(part.samples)).values())
            )
        return [name, long_steps, runs, *(100 * np.mean(scores, 0)).round(1).tolist()]

    cases = [
        ("coil20.npz", False, 10),
        ("pie.npz", False, 10),
        ("coil20.npz", True, 10),
        ("pie.npz", True, 1),
    ]
    table(
        ["data", "long steps", "runs", "accuracy", "mutual information"],
        (row(*case) for case in cases),
    )


def bench_weakly_convex(data):
    """The eight methods on ORL (4096×400, r = 25) and Yale B (2414×1024, r = 49)."""
    for faces, rank in ((_faces(data, "orl.npz").T, 25), (_faces(data, "yaleb.npz"), 49)):
        _compare("weakly-convex", [Data(faces)], (20,), components=rank, epochs=200)


def bench_logistic(data):
    """a8a, trained on its smaller part as in the paper."""
    _compare("logistic", _load(data, "a8a.t") + _load(data, "a8a"), (10, 50))


def bench_scikit_learn(data):
    """Seconds to an equal objective: plain NMF of ORL, and ridge logistic regression on a8a."""
    warnings.simplefilter("ignore")
    faces = _faces(data, "orl.npz").astype(np.float32)
    peer = decomposition.NMF(25, init="random", random_state=0)
    _, seconds = timed(lambda: peer.fit(faces))
    target = float(peer.reconstruction_err_**2 / 2)
    ours = estimators.SparseNMF(25, density=1, max_iter=1500).fit(faces).history_
    rows = [["NMF", target, seconds, ours.seconds_to_reach(target)]]

    (part,) = _load(data, "a8a")
    peer = linear_model.LogisticRegression(C=1, fit_intercept=False)
    _, seconds = timed(lambda: peer.fit(part.samples, part.labels))
    signed = torch.from_numpy(part.samples * part.labels[:, None]).float()
    objective = Logistic().of(Matrix(signed)) + Quadratic().of()
    target = float(objective(torch.from_numpy(peer.coef_[0]).float()))
    ours = minimise(objective, torch.zeros(signed.shape[1]), Sabrina(), iterations=600).history
    rows.append(["logistic", target, seconds, ours.seconds_to_reach(target)])
    table(["problem", "objective", "scikit-learn", "deconv"], rows)
