import { parentPort } from 'node:worker_threads';
import { getOrCreate, present } from '../../support.js';
import { invoke, SqliteDatabase } from './database.js';
import { type Reply, type Request, STOP, sendError } from './messages.js';

const port = present(parentPort);
const databases = new Map<number, SqliteDatabase>();

function answer({ id, handle, settings, method, args }: Request): Reply {
  try {
    const result = invoke(
      getOrCreate(databases, handle, () => new SqliteDatabase(settings)),
      method,
      args,
    );
    if (method === 'close') databases.delete(handle);
    return { id, result };
  } catch (error) {
    return { id, error: sendError(error) };
  }
}

port.on('message', (request: Request | typeof STOP) => {
  if (request === STOP) port.close();
  else port.postMessage(answer(request));
});
