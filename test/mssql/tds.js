// The few parts of the TDS wire format that the scripted server reads and writes.
const LATIN = Buffer.from([0x09, 0x04, 0xd0, 0x00, 0x34]);
const BINARY_UTF8 = Buffer.from([0x09, 0x04, 0x00, 0x26, 0x00]);
const DAYS_TO_1970 = 719162;
const HEADER = 8;

export const PACKET = { batch: 0x01, call: 0x03, attention: 0x06, transaction: 0x0e, login: 0x10, prelogin: 0x12 };

function uint(bytes, number) {
  const buffer = Buffer.alloc(8);
  buffer.writeBigInt64LE(BigInt(number));
  return buffer.subarray(0, bytes);
}

const join = (...parts) => Buffer.concat(parts.flat().map((part) => (typeof part === 'number' ? uint(1, part) : part)));
const wide = (text) => Buffer.from(text, 'ucs2');
const sized = (bytes, body) => join(uint(bytes, body.length), body);
const name = (text) => join(text.length, wide(text));

function fixed(write) {
  const buffer = Buffer.alloc(8);
  write(buffer);
  return sized(1, buffer);
}

/** Each type's description, its NULL, and its encoding of a value. */
const TYPES = {
  nvarchar: [join(0xe7, uint(2, 8000), LATIN), uint(2, 0xffff), (text) => sized(2, wide(text))],
  utf8: [join(0xa7, uint(2, 8000), BINARY_UTF8), uint(2, 0xffff), (text) => sized(2, Buffer.from(text))],
  varbinary: [join(0xa5, uint(2, 8000)), uint(2, 0xffff), (bytes) => sized(2, Buffer.from(bytes))],
  bigint: [join(0x26, 8), join(0), (number) => sized(1, uint(8, number))],
  bit: [join(0x68, 1), join(0), (flag) => join(1, Number(flag))],
  float: [join(0x6d, 8), join(0), (number) => fixed((buffer) => buffer.writeDoubleLE(number))],
  date: [join(0x28), join(0), (day) => sized(1, uint(3, Date.parse(day) / 864e5 + DAYS_TO_1970))],
  datetime2: [
    join(0x2a, 3),
    join(0),
    (moment) => sized(1, join(uint(4, moment % 864e5), uint(3, Math.floor(moment / 864e5) + DAYS_TO_1970))),
  ],
  cents: [join(0x6a, 9, 19, 2), join(0), (cents) => sized(1, join(1, uint(8, cents)))],
};

export const done = ({ more = false, failed = false, cancelled = false, count } = {}, token = 0xfd) =>
  join(
    token,
    uint(2, +more | (failed << 1) | ((count !== undefined) << 4) | (cancelled << 5)),
    uint(2, 0),
    uint(8, count ?? 0),
  );

/** `columns` maps each name to a key of TYPES. */
export function resultSet(columns, rows) {
  const types = Object.values(columns).map((type) => TYPES[type]);
  const described = Object.keys(columns).map((label, i) => join(uint(4, 0), uint(2, 1), types[i][0], name(label)));
  const cells = (row) => row.map((cell, i) => (cell === null ? types[i][1] : types[i][2](cell)));
  return join(
    0x81,
    uint(2, types.length),
    described,
    rows.map((row) => join(0xd1, cells(row))),
    done({ more: true }, 0xff),
  );
}

export const serverError = (number, text, severity = 16) =>
  join(
    0xaa,
    sized(2, join(uint(4, number), 1, severity, uint(2, text.length), wide(text), name('test'), name(''), uint(4, 1))),
  );

const change = (...parts) => join(0xe3, sized(2, join(...parts)));
export const begun = () => change(8, sized(1, uint(8, 1)), 0);
export const committed = () => change(9, 0, sized(1, uint(8, 1)));
export const rolledBack = () => change(10, 0, sized(1, uint(8, 1)));

/** A version, and no encryption. */
export const prelogin = () => Buffer.from([0, 0, 11, 0, 6, 1, 0, 17, 0, 1, 0xff, 15, 0, 0, 0, 0, 0, 2]);

export const loggedIn = () =>
  join(change(7, sized(1, LATIN), 0), 0xad, sized(2, join(1, 0x74, 0, 0, 4, name('Scripted'), 15, 0, 0, 0)), done());

export function packets(body) {
  const parts = [];
  for (let at = 0; at < body.length; at += 4088) {
    const part = body.subarray(at, at + 4088);
    const length = part.length + HEADER;
    parts.push(join(0x04, Number(at + 4088 >= body.length), length >> 8, length & 255, 0, 0, 1, 0, part));
  }
  return Buffer.concat(parts);
}

/** Gives a function to feed a socket's bytes to. It calls back with each whole message. */
export function messageReader(onMessage) {
  let bytes = Buffer.alloc(0);
  const parts = [];
  return (chunk) => {
    bytes = Buffer.concat([bytes, chunk]);
    while (bytes.length >= HEADER && bytes.length >= bytes.readUInt16BE(2)) {
      const [type, status] = bytes;
      parts.push(bytes.subarray(HEADER, bytes.readUInt16BE(2)));
      bytes = bytes.subarray(bytes.readUInt16BE(2));
      if (status & 1) onMessage(type, Buffer.concat(parts.splice(0)));
    }
  };
}

export function readLogin(body) {
  const field = (at) => body.subarray(body.readUInt16LE(at), body.readUInt16LE(at) + 2 * body.readUInt16LE(at + 2));
  const password = field(44).map((byte) => ((byte ^ 0xa5) >> 4) | ((byte ^ 0xa5) << 4));
  return {
    user: field(40).toString('ucs2'),
    password: Buffer.from(password).toString('ucs2'),
    database: field(68).toString('ucs2'),
  };
}

export const afterHeaders = (body) => body.subarray(body.readUInt32LE(0));

export function readTransactionRequest(body) {
  const request = afterHeaders(body);
  return { 5: `BEGIN ${request[2]}`, 7: 'COMMIT', 8: 'ROLLBACK' }[request[0]];
}

/** A call of sp_executesql. */
export function readCall(body) {
  let rest = afterHeaders(body).subarray(6);
  const take = (count) => {
    const taken = rest.subarray(0, count);
    rest = rest.subarray(count);
    return taken;
  };
  const variable = (hasCollation) => {
    const isMax = take(2).readUInt16LE() === 0xffff;
    if (hasCollation) take(5);
    if (!isMax) return take(take(2).readUInt16LE());
    take(8);
    const chunks = [];
    for (let size = take(4).readUInt32LE(); size > 0; size = take(4).readUInt32LE()) chunks.push(take(size));
    return Buffer.concat(chunks);
  };
  const short = () => take(take(2)[1]);
  const readers = {
    231: () => variable(true).toString('ucs2'),
    165: () => new Uint8Array(variable(false)),
    38: () => short().readBigInt64LE(),
    109: () => short().readDoubleLE(),
    104: () => short()[0] === 1,
  };
  const values = [];
  while (rest.length > 0) {
    take(take(1)[0] * 2 + 1);
    values.push(readers[take(1)[0]]());
  }
  const [sql, declared = '', ...params] = values;
  return { sql, declared, params };
}
