export const MOMENT =
  /^(\d{4,5})(-\d\d-\d\d)(?:[ T](\d\d:\d\d:\d\d)(?:\.(\d{1,3})\d*)?)?(?:Z|([+-])(\d\d):?(\d\d)?:?(\d\d)?)?( BC)?$/;

const USUAL_MOMENT =
  /^[1-9]\d{3}-(?:0[1-9]|1[0-2])-(?:0[1-9]|[12]\d|3[01])[ T](?:[01]\d|2[0-3]):[0-5]\d:[0-5]\d(?:\.\d{1,6})?(?:Z|[+-]\d\d(?::\d\d)?)?$/;

const digitAt = (text: string, at: number): number => text.charCodeAt(at) - 48;
const pairAt = (text: string, at: number): number => digitAt(text, at) * 10 + digitAt(text, at + 1);

/** Reading the digits in place is several times as quick as `Date.parse`. */
function parseUsualMoment(text: string): Date {
  let end = 19;
  let ms = 0;
  if (text[end] === '.') {
    for (
      let weight = 100;
      ++end < text.length && digitAt(text, end) >= 0 && digitAt(text, end) <= 9;
      weight = Math.floor(weight / 10)
    )
      ms += digitAt(text, end) * weight;
  }
  const offset =
    text.length < end + 3 ? 0 : pairAt(text, end + 1) * 60 + (text.length > end + 3 ? pairAt(text, end + 4) : 0);
  const minutes = pairAt(text, 11) * 60 + pairAt(text, 14) + (offset > 0 && text[end] === '-' ? offset : -offset);
  const day = Date.UTC(pairAt(text, 0) * 100 + pairAt(text, 2), pairAt(text, 5) - 1, pairAt(text, 8));
  return new Date(day + (minutes * 60 + pairAt(text, 17)) * 1000 + ms);
}

/** Text without an offset is UTC. An offset may have seconds, as old local times do. */
export function parseMoment(text: string): Date | undefined {
  if (USUAL_MOMENT.test(text)) return parseUsualMoment(text);
  const match = MOMENT.exec(text);
  if (!match) return undefined;
  const [, digits, day, time = '00:00:00', fraction = '', sign, hours = 0, minutes = 0, seconds = 0, era] = match;
  // In a server's time zone, our first and last moments fall into 1 BC and the year 10000.
  const year = era ? `+${String(1 - Number(digits)).padStart(6, '0')}` : digits.length > 4 ? `+0${digits}` : digits;
  const offset = (sign === '-' ? -1 : 1) * (Number(hours) * 3600 + Number(minutes) * 60 + Number(seconds));
  const moment = Date.parse(`${year}${day}T${time}.${fraction.padEnd(3, '0')}Z`) - offset * 1000;
  return Number.isNaN(moment) ? undefined : new Date(moment);
}

const [COLON, POINT, ZULU] = Array.from(':.Z', (sign) => sign.charCodeAt(0));
const DAY_MS = 86_400_000;
let lastDay = { number: Number.NaN, text: '' };

/** What `toISOString` gives. That is slow, and the moments of one statement are mostly on one day. */
export function formatMoment(moment: Date): string {
  const number = Math.floor(moment.getTime() / DAY_MS);
  if (number !== lastDay.number) {
    const text = moment.toISOString();
    lastDay = { number, text: text.slice(0, -13) };
    return text;
  }
  const ms = moment.getTime() - number * DAY_MS;
  const digit = (unit: number, base: number) => 48 + (((ms / unit) | 0) % base);
  const hour = (ms / 3_600_000) | 0;
  // biome-ignore format: a line for each part
  return lastDay.text + String.fromCharCode(
    48 + ((hour / 10) | 0), 48 + (hour % 10), COLON,
    digit(600_000, 6), digit(60_000, 10), COLON,
    digit(10_000, 6), digit(1000, 10), POINT,
    digit(100, 10), digit(10, 10), digit(1, 10), ZULU,
  );
}
