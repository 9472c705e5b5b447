"""Filling in a term sheet's workbook, and having LibreOffice work it out."""

import subprocess

import openpyxl

GERMAN = """<oor:items xmlns:oor="http://openoffice.org/2001/registry"><item oor:path="/org.openoffice.Setup/L10N">
<prop oor:name="ooSetupSystemLocale" oor:op="fuse"><value>de-DE</value></prop></item></oor:items>"""


def pasted(run, folder, zone, when, rows):
    """A workbook as a third party would fill it in."""
    run.terms(folder)
    book = openpyxl.load_workbook(folder / "terms.xlsx")
    for cell, value in ((book["Payout"]["B3"], zone), (book["Payout"]["B4"], when)):
        cell.value = value
        cell.data_type = "s" if isinstance(value, str) else cell.data_type
    for row, values in enumerate(rows.astype(object).where(rows.notna(), None).itertuples(index=False), 2):
        for column, value in enumerate(values, 1):
            cell = book["Weather"].cell(row, column, value)
            cell.data_type = "s" if isinstance(value, str) else cell.data_type
    path = folder.with_suffix(".xlsx")
    book.save(path)
    return path


def recalculated(paths, folder):
    """Each workbook's first sheet, by a LibreOffice whose decimal mark is the comma."""
    (folder / "profile/user").mkdir(parents=True)
    (folder / "profile/user/registrymodifications.xcu").write_text(GERMAN)
    profile = f"-env:UserInstallation={(folder / 'profile').as_uri()}"
    command = ["soffice", profile, "--headless", "--convert-to", "xlsx", "--outdir", folder / "done", *paths]
    subprocess.run(command, check=True, capture_output=True, timeout=300)
    fronts = (openpyxl.load_workbook(folder / "done" / path.name, data_only=True, read_only=True) for path in paths)
    results = []
    for book in fronts:
        results.append(list(book["Payout"].values))
        book.close()
    return results
