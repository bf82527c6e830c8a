"""Show a class under its plain name if its module is not public, so that no reader imports it from there."""

from sphinx import addnodes

PUBLIC = ("rbocp.plotting.", "rbocp.problems.")


def drop_private_modules(app, doctree):
    """Remove the module from the headings of the reference, where it is not a public one."""
    for prefix in list(doctree.findall(addnodes.desc_addname)):
        module = prefix.astext()
        if module != "rbocp." and not module.startswith(PUBLIC):
            prefix.parent.remove(prefix)


def setup(app):
    """Have Sphinx pass each page through `drop_private_modules`."""
    app.connect("doctree-read", drop_private_modules)
