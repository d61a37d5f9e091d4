import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, readdirSync, rmSync } from 'node:fs';
import { request } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import test from 'ava';
import { JITI } from './support/child.js';
import { isAvailable, newDatabase } from './support/databases.js';
import { startProxy } from './support/proxy.js';

async function startService(t, settings) {
  const env = { ...process.env, SHARD_URLS: undefined, PORT: '0', ADMIN_TOKEN: 'secret', ...settings };
  const child = spawn(process.execPath, [JITI, 'examples/service/main.ts'], {
    env,
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  t.teardown(() => child.kill('SIGKILL'));
  const exit = once(child, 'exit');
  const [line] = await Promise.race([once(child.stdout, 'data'), exit]);
  const [origin] = /http:\S+/.exec(line);
  const client = (headers) => async (method, path, body) => {
    const response = await fetch(origin + path, {
      method,
      headers: { ...headers, ...(body && { 'content-type': 'application/json' }) },
      body: body && JSON.stringify(body),
    });
    return { status: response.status, body: response.status === 204 ? undefined : await response.json() };
  };
  return {
    origin,
    env,
    child,
    exit,
    client,
    as: (tenant) => client({ 'x-tenant': tenant }),
    admin: client({ authorization: 'Bearer secret' }),
  };
}

function onFiles(t) {
  const folder = mkdtempSync(join(tmpdir(), 'shardwise-service-'));
  t.teardown(() => rmSync(folder, { recursive: true, force: true }));
  return { DATA_DIR: folder };
}

async function urlsOf(t, kinds) {
  const databases = await Promise.all(kinds.map((kind) => newDatabase(kind)));
  t.teardown(() => Promise.all(databases.map((database) => database.drop())));
  for (const { schema, raw } of databases) if (schema) await raw('select 1');
  return databases.map(({ address, schema }) => (schema ? `${address}&options=-c%20search_path%3D${schema}` : address));
}

const onServers = async (t) => ({ SHARD_URLS: (await urlsOf(t, ['postgres', 'mysql', 'sqlite'])).join() });
const withServers = isAvailable('postgres') && isAvailable('mysql') ? test.serial : test.serial.skip;
const outcome = ({ status, body }) => `${status} ${body?.code}`;

async function pagesOf(call, query) {
  const pages = [];
  for (let after = ''; after !== null; ) {
    const { body } = await call('GET', `/tickets?${query}${after && `&after=${after}`}`);
    pages.push(body.rows);
    after = body.next;
  }
  return pages;
}

async function twoTenantsAtOnce(t, settings) {
  const { as, admin } = await startService(t, await settings(t));
  const work = async (tenant, size) => {
    const call = as(tenant);
    const created = await Promise.all(
      Array.from({ length: size }, (_, i) => call('POST', '/tickets', { title: `ticket ${i}`, priority: i })),
    );
    t.deepEqual(
      created.map(({ status, body }) => [status, body.tenant, body.status]),
      Array(size).fill([201, tenant, 'open']),
    );
    const ids = created.map(({ body }) => body.id);
    const pages = await pagesOf(call, 'size=4');
    t.deepEqual([pages.length, pages.flat().map(({ id }) => id)], [Math.ceil(size / 4), ids]);
    t.like((await call('PATCH', `/tickets/${ids[0]}`, { title: tenant, version: 1 })).body, {
      title: tenant,
      version: 2,
    });
    t.is((await call('DELETE', `/tickets/${ids[1]}`)).status, 204);
    t.deepEqual((await call('POST', '/tickets/close', { fromPriority: 5 })).body, { closed: size - 5 });
    t.deepEqual(
      (await pagesOf(call, 'status=open')).flat().map(({ title }) => title),
      [tenant, 'ticket 2', 'ticket 3', 'ticket 4'],
    );
    return ids[0];
  };
  // With three shards, at least two of four tenants share one.
  const sizes = { acme: 10, globex: 7, initech: 6, hooli: 6 };
  const firsts = await Promise.all(Object.entries(sizes).map(([tenant, size]) => work(tenant, size)));
  for (const [i, tenant] of Object.keys(sizes).entries()) {
    for (const id of firsts.toSpliced(i, 1))
      for (const [method, body] of [['GET'], ['PATCH', { title: 'mine' }], ['DELETE']])
        t.is(outcome(await as(tenant)(method, `/tickets/${id}`, body)), '404 NOT_FOUND');
    t.is((await as(tenant)('GET', `/tickets/${firsts[i]}`)).body.title, tenant);
  }
  t.deepEqual((await admin('GET', '/report')).body, {
    byStatus: [
      { status: 'closed', tickets: 9, tenants: 4, meanPriority: 56 / 9 },
      { status: 'open', tickets: 16, tenants: 4, meanPriority: 2.25 },
    ],
    busiest: [
      ['acme', 9],
      ['globex', 6],
      ['hooli', 5],
      ['initech', 5],
    ].map(([tenant, tickets]) => ({ tenant, tickets })),
  });
}

test.serial('tenants work at once and stay apart, on SQLite', twoTenantsAtOnce, onFiles);
withServers('tenants work at once and stay apart, on servers', twoTenantsAtOnce, onServers);

test.serial('mistakes get their statuses', async (t) => {
  const { as, client } = await startService(t, onFiles(t));
  const call = as('acme');
  const { id } = (await call('POST', '/tickets', { title: 'one' })).body;
  t.is(outcome(await call('POST', '/tickets', { title: 'one' })), '409 UNIQUE_VIOLATION');
  t.is(outcome(await call('POST', '/tickets', { title: 'x'.repeat(201) })), '400 INVALID_VALUE');
  t.is(outcome(await call('POST', '/tickets', {})), '400 FST_ERR_VALIDATION');
  t.is((await call('POST', '/tickets', { title: 'two', tenant: 'globex' })).body.tenant, 'acme');
  t.is(outcome(await call('PATCH', `/tickets/${id}`, { priority: 1, version: 7 })), '409 STALE_DATA');
  t.is(outcome(await call('GET', '/tickets?after=nonsense')), '400 INVALID_VALUE');
  t.is(outcome(await as('x'.repeat(65))('GET', '/tickets')), '400 INVALID_VALUE');
  t.is(outcome(await client({})('GET', '/tickets')), '400 NO_TENANT');
  t.is(outcome(await client({ authorization: 'Bearer guess' })('GET', '/report')), '401 UNAUTHORIZED');
});

withServers('a shard that is down is a 503 for its own tenants and the report', async (t) => {
  const [file, url] = await urlsOf(t, ['sqlite', 'postgres']);
  const proxy = await startProxy(url);
  const { as, admin } = await startService(t, { SHARD_URLS: `${file},${proxy.url}` });
  await proxy.stop();
  // Their buckets are 962 and 93.
  t.is((await as('acme')('POST', '/tickets', { title: 'one' })).status, 201);
  t.is(outcome(await as('7')('GET', '/tickets')), '503 SHARD_UNAVAILABLE');
  t.is(outcome(await admin('GET', '/report')), '503 SHARD_UNAVAILABLE');
});

test.serial('on SIGTERM it finishes the request under way, closes its shards and ends', async (t) => {
  const files = onFiles(t);
  const { origin, env, child, exit } = await startService(t, files);
  const headers = {
    'x-tenant': 'acme',
    'content-type': 'application/json',
    expect: '100-continue',
    connection: 'close',
  };
  const late = request(`${origin}/tickets`, { method: 'POST', headers });
  await once(late, 'continue');
  child.kill('SIGTERM');
  while (
    await fetch(origin).then(
      (response) => response.text(),
      () => false,
    )
  );
  const [response] = await once(late.end('{"title": "late"}'), 'response');
  t.is(response.resume().statusCode, 201);
  t.deepEqual(await exit, [0, null]);
  t.deepEqual(readdirSync(files.DATA_DIR), ['shard1.db', 'shard2.db', 'shard3.db']);
  const command = ['dist/cli.js', 'status', '--config', 'examples/service/shardwise.config.ts'];
  t.regex((await promisify(execFile)(process.execPath, command, { env })).stdout, /acme/);
});
