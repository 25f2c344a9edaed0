"""The papers' learning problems, as estimators in scikit-learn's manner."""

from deconv.learning.graph_nmf import GraphNMF
from deconv.learning.logistic import LogisticClassifier
from deconv.learning.mixture import StudentTMixture
from deconv.learning.nmf import SparseNMF
from deconv.learning.pnn import ProximalNetworkClassifier
from deconv.learning.sparse_pca import SparsePCA
from deconv.learning.weakly_convex import WeaklyConvexFactorisation

__all__ = [
    "GraphNMF",
    "LogisticClassifier",
    "ProximalNetworkClassifier",
    "SparseNMF",
    "SparsePCA",
    "StudentTMixture",
    "WeaklyConvexFactorisation",
]
