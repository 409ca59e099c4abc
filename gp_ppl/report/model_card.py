"""What a notebook shows of a model that has not been fitted."""

import jinja2

from gp_ppl.model.specification import Specification
from gp_ppl.planning.methods.base import Method
from gp_ppl.posterior.description import prior_table

_CARD = """<div class="tex2jax_ignore mathjax_ignore">
<p>A model of <strong>{{ data.y_name }}</strong> on {{ data.inputs.names|join(", ") }}, {{ rows }} rows: \
<code>{{ model.terms_text }}</code>, {{ model.likelihood }} likelihood, method {{ method }}.</p>
{{ priors|safe }}
</div>"""
_MOST_PRIORS = 24


def model_card(specification: Specification, method: Method | None) -> str:
    """Its parts in a sentence, and its priors in a table. Users' text is escaped."""
    priors = prior_table(specification).astype(str).to_frame("prior or fixed value")
    return jinja2.Template(_CARD, autoescape=True).render(
        model=specification,
        data=specification.data,
        rows=f"{specification.regression().rows:,}",
        method=method or "auto",
        priors=priors.to_html(escape=True, border=0, max_rows=_MOST_PRIORS, index_names=False),
    )
