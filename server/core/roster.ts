/** What is open at this moment, such as the replies that are being proxied. */
export interface Roster<Item> {
  /** Returns the function that takes it off again. */
  add(item: Item): () => void;
  size(): number;
  /** A copy, so items may leave while it is walked. */
  list(): Item[];
}

/**
 * Not a Set. Under steady adding and deleting, V8 chains a Set's outgrown tables to one another, and those keep every
 * finished request alive until the next full collection.
 */
export function createRoster<Item>(): Roster<Item> {
  const places: { item: Item; index: number }[] = [];
  return {
    add(item) {
      const place = { item, index: places.length };
      places.push(place);
      return () => {
        const last = places[place.index] === place ? places.pop() : undefined;
        if (!last || last === place) return;
        last.index = place.index;
        places[last.index] = last;
      };
    },
    size: () => places.length,
    list: () => places.map(({ item }) => item),
  };
}
