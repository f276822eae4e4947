"""On the command line, messages name flags."""

import pytest

from zibayes.cli.wording import in_flags


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Say which with decimal='.' or decimal=','.", "Say which with --decimal '.' or --decimal ','."),
        ("Add one, or set zero=None; or use map().", "Add one, or set --zero none; or use --method map."),
        ("Without trials=, the model's 'y' is 0", "Without --trials, the model's 'y' is 0"),
        ("pass missing={'age': [98, 99]}.", "pass --missing age=98 age=99."),
        ('Use method="profile".', "Use --profile."),
        ("Set random_intercept=True.", "Set --random-intercept."),
        ("as in priors={'main': {'x': 'flat'}}.", "as in --priors flat."),
        (
            'zb.ZIB("a ~ x", data, trials="n"), or zb.ZIM.',
            '--model zib --formula "a ~ x" --trials "n", or --model zim.',
        ),
        ("Cannot read f. skip_rows must be whole", "Cannot read f. --skip-rows must be whole"),
        ("Column 'zero=3 or mle()' is constant", "Column 'zero=3 or mle()' is constant"),
    ],
)
def test_keywords_become_flags(message, expected):
    assert in_flags(message) == expected
