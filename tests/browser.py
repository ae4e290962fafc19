import shutil

import pytest
from playwright.async_api import async_playwright, expect

from tests.tools import require


@pytest.fixture
async def tab():
    """A Chromium tab that fails the test on a script error, or a request to another host."""
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    require(chromium, "Chromium")
    expect.set_options(timeout=30_000)
    troubles = []

    def check(request):
        if not request.url.startswith(("http://127.0.0.1:", "file:")):
            troubles.append(request.url)

    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu"])
        page = await browser.new_page()
        page.on("pageerror", troubles.append)
        page.on("request", check)
        yield page
        await browser.close()
    assert not troubles
