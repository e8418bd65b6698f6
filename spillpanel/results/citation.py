"""The works to cite for each method."""

from collections.abc import Iterable
from dataclasses import dataclass

from spillpanel.report.latex_text import escape_latex

_POSSNIG = "Possnig, Clemens and Rotărescu, Andreea and Song, Kyungchul"
_WORKS = {
    "possnig2022": {
        "author": _POSSNIG,
        "year": "2022",
        "title": "Estimating dynamic spillover effects along multiple networks in a linear panel "
        "model",
        "howpublished": "Working paper",
    },
    "possnig2025": {
        "author": _POSSNIG,
        "year": "2025",
        "title": "Zombie prevalence and bank health: Exploring feedback effects",
        "howpublished": "Working paper",
    },
    "arellano1991": {
        "author": "Arellano, Manuel and Bond, Stephen",
        "year": "1991",
        "title": "Some tests of specification for panel data: Monte Carlo evidence and an "
        "application to employment equations",
        "journal": "Review of Economic Studies",
        "volume": "58",
        "pages": "277-297",
    },
    "arellano1995": {
        "author": "Arellano, Manuel and Bover, Olympia",
        "year": "1995",
        "title": "Another look at the instrumental variable estimation of error-components models",
        "journal": "Journal of Econometrics",
        "volume": "68",
        "pages": "29-51",
    },
    "blundell1998": {
        "author": "Blundell, Richard and Bond, Stephen",
        "year": "1998",
        "title": "Initial conditions and moment restrictions in dynamic panel data models",
        "journal": "Journal of Econometrics",
        "volume": "87",
        "pages": "115-143",
    },
    "windmeijer2005": {
        "author": "Windmeijer, Frank",
        "year": "2005",
        "title": "A finite sample correction for the variance of linear efficient two-step GMM "
        "estimators",
        "journal": "Journal of Econometrics",
        "volume": "126",
        "pages": "25-51",
    },
    "jorda2005": {
        "author": "Jordà, Òscar",
        "year": "2005",
        "title": "Estimation and inference of impulse responses by local projections",
        "journal": "American Economic Review",
        "volume": "95",
        "pages": "161-182",
    },
    "cui2020": {
        "author": "Cui, Guowei and Sarafidis, Vasilis and Yamagata, Takashi",
        "year": "2020",
        "title": "IV estimation of spatial dynamic panels with interactive effects: Large sample "
        "theory and an application on bank attitude toward risk",
        "howpublished": "Working Paper 11/20, Department of Econometrics and Business Statistics, "
        "Monash University",
    },
    "ord1975": {
        "author": "Ord, Keith",
        "year": "1975",
        "title": "Estimation methods for models of spatial interaction",
        "journal": "Journal of the American Statistical Association",
        "volume": "70",
        "pages": "120-126",
    },
    "lee2010": {
        "author": "Lee, Lung-fei and Yu, Jihai",
        "year": "2010",
        "title": "Estimation of spatial autoregressive panel data models with fixed effects",
        "journal": "Journal of Econometrics",
        "volume": "154",
        "pages": "165-185",
    },
    "yu2008": {
        "author": "Yu, Jihai and de Jong, Robert and Lee, Lung-fei",
        "year": "2008",
        "title": "Quasi-maximum likelihood estimators for spatial dynamic panel data with fixed "
        "effects when both n and T are large",
        "journal": "Journal of Econometrics",
        "volume": "146",
        "pages": "118-134",
    },
    "shi2017": {
        "author": "Shi, Wei and Lee, Lung-fei",
        "year": "2017",
        "title": "Spatial dynamic panel data models with interactive fixed effects",
        "journal": "Journal of Econometrics",
        "volume": "197",
        "pages": "323-347",
    },
    "kripfganz2025": {
        "author": "Kripfganz, Sebastian and Sarafidis, Vasilis",
        "year": "2025",
        "title": "Estimating spatial dynamic panel data models with unobserved common factors in "
        "Stata",
        "journal": "Journal of Statistical Software",
        "volume": "113",
        "number": "6",
    },
    "manta2023": {
        "author": "Manta, Alexandra",
        "year": "2023",
        "title": "Econometrics modeling with multilayer and induced network data",
        "howpublished": "PhD dissertation, Emory University",
    },
    "dejonghe2026": {
        "author": "De Jonghe, Olivier and Lewis, Daniel",
        "year": "2026",
        "title": "Identifying relationship-level effects using covariance restrictions",
        "howpublished": "Working Paper 3238, European Central Bank",
    },
    "diebold2009": {
        "author": "Diebold, Francis X. and Yilmaz, Kamil",
        "year": "2009",
        "title": "Measuring financial asset return and volatility spillovers, with application to "
        "global equity markets",
        "journal": "The Economic Journal",
        "volume": "119",
        "pages": "158-171",
    },
    "diebold2012": {
        "author": "Diebold, Francis X. and Yilmaz, Kamil",
        "year": "2012",
        "title": "Better to give than to receive: Predictive directional measurement of "
        "volatility spillovers",
        "journal": "International Journal of Forecasting",
        "volume": "28",
        "pages": "57-66",
    },
    "barunik2018": {
        "author": "Baruník, Jozef and Křehlík, Tomáš",
        "year": "2018",
        "title": "Measuring the frequency dynamics of financial connectedness and systemic risk",
        "journal": "Journal of Financial Econometrics",
        "volume": "16",
        "pages": "271-296",
    },
    "ando2022": {
        "author": "Ando, Tomohiro and Greenwood-Nimmo, Matthew and Shin, Yongcheol",
        "year": "2022",
        "title": "Quantile connectedness: Modeling tail behavior in the topology of financial "
        "networks",
        "journal": "Management Science",
        "volume": "68",
        "pages": "2401-2431",
    },
    "chatziantoniou2021": {
        "author": "Chatziantoniou, Ioannis and Gabauer, David and Stenfors, Alexis",
        "year": "2021",
        "title": "Interest rate swaps and the transmission mechanism of monetary policy: A "
        "quantile connectedness approach",
        "journal": "Economics Letters",
        "volume": "204",
        "pages": "109891",
    },
    "antonakakis2020": {
        "author": "Antonakakis, Nikolaos and Chatziantoniou, Ioannis and Gabauer, David",
        "year": "2020",
        "title": "Refined measures of dynamic connectedness based on time-varying parameter "
        "vector autoregressions",
        "journal": "Journal of Risk and Financial Management",
        "volume": "13",
        "pages": "84",
    },
}


@dataclass(frozen=True, repr=False)
class Citation:
    """The references for a result's method, and for this package. It prints as text.

    Examples
    --------
    >>> import spillpanel as spp
    >>> result = spp.simulate.peer_design(layers=1).draw(seed=0).fit()
    >>> print(result.cite().to_bibtex())
    @misc{manta2023, ...
    """

    _keys: tuple[str, ...]

    def to_bibtex(self) -> str:
        """Entries for a ``.bib`` file, in UTF-8.

        Returns
        -------
        str
            One entry for each work, and the last for this package.
        """
        entries = []
        for key, work in self._works().items():
            # Double braces keep a title's capitals, and a name that is no person's whole.
            fields = [
                f"  {name} = {{{{{escape_latex(value)}}}}}"
                if name == "title" or (name == "author" and "," not in value)
                else f"  {name} = {{{value.replace('-', '--') if name == 'pages' else value}}}"
                for name, value in work.items()
            ]
            kind = "article" if "journal" in work else "misc"
            entries.append(",\n".join([f"@{kind}{{{key}", *fields]) + "\n}")
        return "\n\n".join(entries)

    def __repr__(self) -> str:
        lines = []
        for work in self._works().values():
            issue = f"({work['number']})" if "number" in work else ""
            parts = work.get("journal"), work.get("volume", "") + issue, work.get("pages")
            source = work.get("howpublished") or ", ".join(filter(None, parts))
            year = f" ({work['year']})" if "year" in work else ""
            authors = work["author"].replace(" and ", "; ")
            lines.append(f"{authors}{year}. {work['title']}. {source}.")
        return "\n".join(lines)

    def _works(self) -> dict[str, dict[str, str]]:
        from spillpanel import __version__

        package = {"author": "The spillpanel developers", "title": "spillpanel"}
        package["howpublished"] = f"Python package, version {__version__}"
        return {**{key: _WORKS[key] for key in self._keys}, "spillpanel": package}


class Citable:
    def cite(self) -> Citation:
        """The works to cite for this result's method.

        Returns
        -------
        Citation
            It prints as text, and has ``to_bibtex()``.
        """
        return Citation(tuple(dict.fromkeys(self._references())))

    def _references(self) -> Iterable[str]:
        return ()
