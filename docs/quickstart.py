"""Which of 30 US stock portfolios share their exposure to momentum? Monthly returns, 1949 to 2017."""

from gpanel import GroupedPanelOLS, datasets

formula = "excess ~ market + momentum + EntityEffects"
data = datasets.french()
model = GroupedPanelOLS.from_formula(formula, data, entity="portfolio", time="month")
res = model.fit(method="soft")  # it also chooses the number of groups
cs = res.membership_cs(alpha=0.05)

print(res.group_params.round(2))
print(cs.to_frame().loc[["S5M5", "Money", "Hlth"]].round(3))
cs.plot().savefig("groups.png")
