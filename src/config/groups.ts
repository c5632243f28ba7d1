/** Maps that fill themselves, which keep the time to read and check a haproxy.cfg linear. */

export function remembered<Key, Value>(
  map: Map<Key, Value>,
  key: Key,
  make: () => NoInfer<Value>,
): Value {
  if (!map.has(key)) map.set(key, make());
  return map.get(key) as Value;
}

export function append<Key, Value>(map: Map<Key, Value[]>, key: Key, value: Value): void {
  remembered(map, key, () => []).push(value);
}

export function groupBy<Key, Value>(
  values: Iterable<Value>,
  keyOf: (value: Value) => Key,
): Map<Key, Value[]> {
  const groups = new Map<Key, Value[]>();
  for (const value of values) append(groups, keyOf(value), value);
  return groups;
}
