"""Driving the console's page."""

from playwright.sync_api import expect

MARKUP = "<img src=x onerror=alert(1)>"
TOKEN = "correct-horse-battery-staple"


def settle(page, query):
    expect(page).to_have_title(f"{query} · vennd")
    page.wait_for_selector("#answer[aria-busy=false]")
    return page.locator("#answer")


def ask(page, query):
    page.fill("#query", query)
    page.keyboard.press("Enter")
    return settle(page, query)
