import { DAY, isoTime } from '../../core/time.ts';
import type { Method } from '../../db/tables.ts';
import type { DailySignIns } from '../../identity/audit/summary.ts';

export const CHART_DAYS = 30;

export interface Chart {
  total: number;
  /** The count at the top of the chart. */
  top: number;
  methods: { method: Method; count: number }[];
  /** `y` and `height` are percentages of the chart's height, from its top. */
  days: { date: string; total: number; parts: { method: Method; count: number; y: number; height: number }[] }[];
}

function sum(counts: { count: number }[]): number {
  return counts.reduce((total, { count }) => total + count, 0);
}

/** The next round number whose half is whole too, since that labels the middle line. */
function roundUp(count: number): number {
  const step = 2 * 10 ** Math.max(0, Math.floor(Math.log10(count / 4)));
  return Math.max(2, Math.ceil(count / step) * step);
}

/** One bar a day, with the most used method at the bottom. */
export function signInChart(counts: DailySignIns[], firstDay: number): Chart {
  const days = Array.from({ length: CHART_DAYS }, (_, index) => counts.filter(({ day }) => day === firstDay + index));
  const shown = days.flat();
  const methods = [...new Set(shown.map(({ method }) => method))]
    .map((method) => ({ method, count: sum(shown.filter((row) => row.method === method)) }))
    .sort((a, b) => b.count - a.count);
  const top = roundUp(Math.max(...days.map(sum)));
  const percent = (count: number): number => Math.round((count / top) * 10_000) / 100;

  return {
    total: sum(shown),
    top,
    methods,
    days: days.map((rows, index) => {
      const stack = methods.flatMap(({ method }) => rows.filter((row) => row.method === method));
      return {
        date: isoTime((firstDay + index) * DAY).slice(0, 10),
        total: sum(rows),
        parts: stack.map(({ method, count }, level) => ({
          method,
          count,
          y: percent(top - sum(stack.slice(0, level + 1))),
          height: percent(count),
        })),
      };
    }),
  };
}
