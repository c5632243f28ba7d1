// One browser tab on stickd's page, with a record of all that it asks for and all that goes wrong.
import type { Browser, BrowserContextOptions, Locator, Page, Request } from "playwright-core";
import { expect } from "vitest";
import type { Scope } from "../support/index.js";

export class Tab {
  readonly requests: Request[] = [];
  readonly #faults: string[] = [];

  private constructor(
    private readonly scope: Scope,
    readonly page: Page,
    private readonly origin: string,
  ) {
    page.setDefaultTimeout(20_000);
    page.on("request", (request) => this.requests.push(request));
    page.on("pageerror", ({ message }) => this.#faults.push(message));
    page.on("dialog", (dialog) => this.#faults.push(`a script ran: ${dialog.message()}`));
    // Breaches of the policy are logged. So are refusals and outages, which tests bring about.
    page.on("console", (line) => {
      if (!line.text().startsWith("Failed to load resource")) this.#faults.push(line.text());
    });
  }

  static async open(scope: Scope, browser: Browser, url: string, options?: BrowserContextOptions) {
    const context = await browser.newContext(options);
    scope.defer(() => context.close());
    const tab = new Tab(scope, await context.newPage(), new URL(url).origin);
    await tab.page.goto(url);
    return tab;
  }

  region(name: string): Locator {
    return this.page.getByRole("region", { name, exact: true });
  }

  button(name: string): Locator {
    return this.page.getByRole("button", { name, exact: true });
  }

  /** Waits for the text, with any run of white space as one space. */
  async shows(where: Locator, wanted: string | RegExp): Promise<void> {
    await this.scope.waitFor(
      async () => (await where.allInnerTexts()).join(" ").replace(/\s+/g, " "),
      (text) => (typeof wanted === "string" ? text.includes(wanted) : wanted.test(text)),
    );
  }

  async enterToken(token: string): Promise<void> {
    await this.page.getByLabel("Token", { exact: true }).fill(token);
    await this.page.keyboard.press("Enter");
  }

  async signIn(token: string): Promise<void> {
    await this.enterToken(token);
    await this.button("Forget token").waitFor();
  }

  async search(key: string): Promise<void> {
    await this.page.getByRole("searchbox").fill(key);
    await this.page.keyboard.press("Enter");
  }

  /** No error, breach of the policy, outside request or cookie, and no token in an address. */
  async expectClean(...tokens: string[]): Promise<void> {
    expect(this.#faults).toEqual([]);
    const urls = [this.page.url(), ...this.requests.map((request) => request.url())];
    expect(urls.filter((url) => !url.startsWith(`${this.origin}/`))).toEqual([]);
    expect(urls.filter((url) => tokens.some((token) => url.includes(token)))).toEqual([]);
    expect(await this.page.context().cookies()).toEqual([]);
  }
}
