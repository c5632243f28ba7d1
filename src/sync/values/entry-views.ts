/** A shared table's rows as one `store` list sees them. Nodes with the same list share these. */
import type { Field } from "../../protocol/definition.js";
import type { Layout } from "./layout.js";
import { EntryMarks, isTally } from "./marks.js";
import { Projection, slotsOf } from "./projection.js";
import type { ServerNames } from "./server-names.js";

export class EntryViews {
  /** Those that the table has room for, and so can send. */
  readonly sentFields: readonly Field[];
  readonly input: Projection;
  readonly output: Projection;
  readonly tallies: Projection;
  readonly marks: EntryMarks;

  /** The layout must have been extended by the fields. */
  constructor(
    layout: Layout,
    readonly fields: readonly Field[],
    names: ServerNames,
  ) {
    const { rows } = layout;
    const cellOf = layout.find.bind(layout);
    const slots = slotsOf(fields, cellOf);
    const tallies = slots.filter(({ type }) => isTally(type));
    this.sentFields = layout.common(fields);
    this.input = new Projection(rows, slots, names);
    this.output = new Projection(rows, slotsOf(this.sentFields, cellOf), names);
    this.tallies = new Projection(rows, tallies, names);
    this.marks = new EntryMarks(rows, slots, names);
  }
}
