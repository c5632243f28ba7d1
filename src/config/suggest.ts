/** Finds what a mistyped word was probably meant to be. */

/** Edits between two words, where swapping two neighbours is one. */
function distance(from: string, to: string): number {
  const rows = [Array.from({ length: to.length + 1 }, (_, column) => column)];
  for (let i = 1; i <= from.length; i++) {
    const row = [i];
    for (let j = 1; j <= to.length; j++) {
      const replaced = rows[i - 1][j - 1] + (from[i - 1] === to[j - 1] ? 0 : 1);
      const isSwap = i > 1 && j > 1 && from[i - 1] === to[j - 2] && from[i - 2] === to[j - 1];
      const swapped = isSwap ? rows[i - 2][j - 2] + 1 : Infinity;
      row.push(Math.min(replaced, swapped, rows[i - 1][j] + 1, row[j - 1] + 1));
    }
    rows.push(row);
  }
  return rows[from.length][to.length];
}

function letters(word: string): string {
  return word.toLowerCase().replace(/[-_]/g, "");
}

/** The choice that is nearest to the word, if any is near. */
export function nearest(word: string, choices: readonly string[]): string | undefined {
  const typed = letters(word);
  const mostEdits = typed.length > 4 ? 2 : 1;
  const isNear = (known: string): boolean =>
    typed.startsWith(known) ||
    (Math.abs(known.length - typed.length) <= mostEdits && distance(typed, known) <= mostEdits);
  return choices
    .filter((choice) => isNear(letters(choice)))
    .map((choice) => ({ choice, edits: distance(typed, letters(choice)) }))
    .sort((a, b) => a.edits - b.edits)
    .at(0)?.choice;
}

/** Stricter than `nearest`: short names, and names that are numbered, are alike by design. */
export function isMisspelling(word: string, name: string): boolean {
  const digits = (text: string): string => text.replace(/\D/g, "");
  return (
    Math.min(word.length, name.length) >= 4 &&
    Math.abs(word.length - name.length) <= 1 &&
    digits(word) === digits(name) &&
    distance(letters(word), letters(name)) <= 1
  );
}

/** The end of a message, such as ` (did you mean bind?)`, or nothing if no choice is near. */
export function suggest(word: string, choices: readonly string[], prefix = ""): string {
  const choice = nearest(word, choices);
  return choice === undefined ? "" : ` (did you mean ${prefix}${choice}?)`;
}
