import matplotlib

from sbmd_jax.studies import style


def test_the_style_undoes_only_its_own_settings():
    with matplotlib.rc_context({"font.size": 3, "interactive": False}):
        with style.paper():
            assert matplotlib.rcParams["font.size"] != 3
            matplotlib.interactive(True)
        assert matplotlib.rcParams["font.size"] == 3
        assert matplotlib.is_interactive()
