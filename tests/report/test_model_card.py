import pandas as pd

import gp_ppl as gp
from gp_ppl.api.model import inference_of
from gp_ppl.report.model_card import model_card


def test_the_card_lists_whole_priors_and_escapes_users_text():
    X = pd.DataFrame({"<b>x": [0.0, 1, 2, 4], "z & w": [1.0, 0, 3, 2]})
    model = gp.build(X, pd.Series([1.0, 3, 2, 5], name="<script>y"), noise=0.25)
    card = model_card(inference_of(model).specification, None)
    assert "<script>" not in card and "<b>" not in card
    assert "&lt;script&gt;y" in card and "lengthscale[&lt;b&gt;x]" in card and "4 rows" in card
    assert all(str(prior) in card for prior in model.priors)
