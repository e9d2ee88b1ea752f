"""N(z) of tomographic bins, by a doubly robust estimator, and its error.

The estimator
-------------
The *stacked N(z)* of a bin, s(z), is the mean of its galaxies' densities. It carries any bias of
those densities. The bias is measured on *calibrators*: labeled galaxies of the same bin, each with
a redshift zᵢ, a density fᵢ from a model that was not trained on it, and an importance weight wᵢ
(Σ wᵢ = 1) that makes them stand for the catalogue. For a function t of redshift,

    mean of t over the bin  =  ∫ t(z) s(z) dz + Δ,
    Δ = Σ wᵢ rᵢ,     with the residuals  rᵢ = t(zᵢ) - ∫ t(z) fᵢ(z) dz.

If the densities are right, the residuals average 0 whatever the weights. If the weights are right,
Δ cancels the bias whatever the densities. That either one suffices makes the estimator *doubly
robust* (Robins, Rotnitzky & Zhao 1994, JASA 89, 846; Bang & Robins 2005, Biometrics 61, 962).

Here t is a vector of eight functions, whose means are called the *moments*: they give the mean
redshift, the width and six cosine terms of the shape. The best N(z) is the curve nearest to s(z)
that has the corrected moments.

The error
---------
The error of N(z) is that of Δ, and of what the calibrators cannot measure. Its covariance, over all
moments of all bins, is a sum of eight sources.

With each calibrator's influence ψᵢ = wᵢ (rᵢ - Δ), and x² for the outer product x xᵀ:

    labeled          Σ over galaxies of (Σ ψᵢ)²             the labeled sample is finite
    weights          (Σ ½ (wᵢ' - wᵢ") (rᵢ - Δ))²            w', w": learned on two halves
    corrections      Rubin's rules                          redshifts or zero points are imputed
    sample_variance  σ² Σ over structures of (Σ ψᵢ)²        σ²: the density contrast's variance
    catalog          Σ wᵢ (rᵢ - Δ)² / N                     the bin has only N galaxies, in effect
    student          (D/2)²                                 D: tested less predicting model
    templates        a set error of amount and of position  some galaxies lie beyond the spectra
    beyond_grid      (what those galaxies would add)²       and some of them beyond the grid

The widths also allow for outliers that the calibrators lack. The correction Δ + D is shrunk towards
0 as far as it is noise. Realisations are draws of the moments, Gaussian but for a log-normal
width, each turned into a curve.

The files
---------
bins.py         puts a catalogue's galaxies in bins, and reduces them to sums
given_bins.py   bins that were made elsewhere
calibrators.py  the calibrators, as a model stores them
probes.py       galaxies of the survey that measure D, and what lies beyond the grid
covariances.py  Δ, and the sources of error that the calibrators measure
estimate.py     the sum of the sources, the shrinkage and the realisations
moments.py      the functions t, and the curve that has given moments
gaps.py         the error of what rests on templates
fields.py       patches of sky, structures within them, and σ²
summary.py      the estimate as `summary.json` holds it, and the warnings about it
"""
