"""The IMM and the exact answer that it approximates, in plain numpy."""

import itertools
from types import SimpleNamespace

import numpy as np
import scipy.special
from sigma_points import UnscentedBook
from textbook import Textbook


def moments(weights, means, covariances):
    x = weights @ means
    return x, np.tensordot(weights, covariances, 1) + (means - x).T * weights @ (
        means - x
    )


def filled(weights, parts, names):
    """The mixture over these states. Some modes may lack one set of them."""
    means, covariances = np.zeros((len(parts), len(names))), []
    has = np.array([[name in own for name in names] for own, *_ in parts])
    for i, (own, x, P) in enumerate(parts):
        picks = np.array([[a == b for b in own] for a in names], float)
        means[i] = picks @ x
        covariances.append(picks @ P @ picks.T)
    covariances, whole = np.array(covariances), has.all(axis=1)
    shares = weights[whole] / weights[whole].sum()
    x, P = moments(shares, means[whole], covariances[whole])
    for i, lacks in enumerate(~has):
        means[i, lacks] = x[lacks]
        covariances[i][np.ix_(lacks, lacks)] = P[np.ix_(lacks, lacks)]
    return moments(weights, means, covariances)


def books_of(model):
    return [(UnscentedBook if m.method else Textbook)(m) for m in model.modes.values()]


def row_of(book, x, P, z, step):
    """One mode's predict and updates: x, P and the log-density."""
    book.error, loglik = 0.0, 0.0
    known = np.array([*book.model.params.values(), step, 0.0])
    x, P, _ = book.moved(x, P, known, step)
    for index in range(len(book.sensors)):
        x, P, _, term, _ = book.update(index, x, P, z, known)
        loglik += term
    return x, P, loglik


def start_of(book):
    return np.array(book.model.x0, float)[:, 0], np.array(book.model.P0, float)


def interacted(model, z, switching, chances, step=1.0):
    """For modes with no inputs and no gates."""
    books, names = books_of(model), [state.name for state in model.states]
    own = [[state.name for state in book.model.states] for book in books]
    parts = [(n, *start_of(book)) for n, book in zip(own, books, strict=True)]
    rows, loglik = [], 0.0
    for reading in z:
        joint = np.array(chances)[:, None] * switching
        found = [
            row_of(book, *filled(w / w.sum(), parts, n), reading, step)
            for book, w, n in zip(books, joint.T, own, strict=True)
        ]
        parts = [(n, x, P) for n, (x, P, _) in zip(own, found, strict=True)]
        logs = np.log(joint.sum(axis=0)) + [term for *_, term in found]
        loglik += scipy.special.logsumexp(logs)
        chances = scipy.special.softmax(logs)
        rows.append((*filled(chances, parts, names), chances))
    x, P, probabilities = map(np.array, zip(*rows, strict=True))
    return SimpleNamespace(x=x, P=P, probabilities=probabilities, loglik=loglik)


def exact_probabilities(model, z, switching, chances):
    """Of each mode in each row given all readings, over every sequence of modes."""
    books, logs = books_of(model), []
    paths = np.array(list(itertools.product(range(len(books)), repeat=len(z))))
    for path in paths:
        x, P = start_of(books[0])
        total = np.log(
            (chances @ switching)[path[0]] * switching[path[:-1], path[1:]].prod()
        )
        for mode, reading in zip(path, z, strict=True):
            x, P, term = row_of(books[mode], x, P, reading, 1.0)
            total += term
        logs.append(total)
    return np.tensordot(scipy.special.softmax(logs), np.eye(len(books))[paths], 1)
