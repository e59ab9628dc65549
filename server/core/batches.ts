import { isUnavailable } from '../db/failures.ts';

/** Bounds a statement's size, and how long one batch holds the write lock. */
const MAX_BATCH = 200;

/**
 * Lets calls that arrive together be served together. `serve` starts at the first call, and a batch takes more until
 * `serve` closes it, so nobody waits for company. It returns one result for each input, in their order.
 */
export function batched<Input, Result>(
  serve: (close: () => Input[]) => Promise<Result[]>,
): (input: Input) => Promise<Result> {
  let open: { inputs: Input[]; results: Promise<Result[]> } | undefined;

  function begin(): NonNullable<typeof open> {
    const inputs: Input[] = [];
    function close(): Input[] {
      if (open?.inputs === inputs) open = undefined;
      return inputs;
    }
    return { inputs, results: Promise.resolve(close).then(serve).finally(close) };
  }

  return async (input) => {
    if (!open || open.inputs.length >= MAX_BATCH) open = begin();
    const { inputs, results } = open;
    const index = inputs.push(input) - 1;
    try {
      return (await results)[index] as Result;
    } catch (error) {
      if (inputs.length === 1 || isUnavailable(error)) throw error;
      // One input that cannot be served must not fail its neighbours.
      return (await serve(() => [input]))[0] as Result;
    }
  };
}
