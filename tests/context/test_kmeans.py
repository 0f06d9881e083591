import numpy as np
import pytest
from sklearn.cluster import KMeans
from sklearn.metrics import silhouette_score

from sensieve.context.profiles import kmeans


@pytest.mark.parametrize("count", [2, 3, 5, 8])
@pytest.mark.parametrize("seed", range(3))
def test_the_centres_and_the_silhouette_are_those_of_scikit_learn(count, seed):
    random = np.random.default_rng(seed)
    points = random.standard_normal((4, 20))[random.integers(4, size=90)] + random.standard_normal((90, 20))
    (centres, labels), theirs = kmeans.fit(points, count), KMeans(count, n_init=3, random_state=0).fit(points)
    np.testing.assert_allclose(centres, theirs.cluster_centers_, atol=1e-9)
    assert labels.tolist() == kmeans.nearest(points, centres).tolist() == theirs.labels_.tolist()
    assert kmeans.silhouette(kmeans.distances(points), labels) == pytest.approx(silhouette_score(points, labels))
