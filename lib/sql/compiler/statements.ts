import type { TableColumn } from '../table.js';
import type { Assignment, Conflict, DeleteNode, Expr, InsertNode, StatementNode, UpdateNode } from '../tree.js';
import type { BoundSql } from './parameters.js';
import { QueryCompiler } from './queries.js';

/** A statement as one engine runs it. */
export interface CompiledSql extends BoundSql {
  /** It holds SQL that a user wrote. */
  readonly raw?: boolean;
  /** It is run once, so preparing it gains nothing. */
  readonly once?: boolean;
  /** It is several statements without parameters, and the last gives the result. */
  readonly isScript?: boolean;
  /** The schema in which raw SQL looks for tables. */
  readonly schema?: string;
}

/** The one compiler: standard SQL for whole statements. An instance compiles one. */
export abstract class Compiler extends QueryCompiler {
  /** Writes the placeholder for a position, on engines that number them. */
  protected readonly numbered?: (position: number) => string;

  compile(node: StatementNode): CompiledSql {
    const { sql, params } = this.parameters.finish(this.statement(node), this.numbered);
    return { sql, params, raw: this.hasRawSql };
  }

  protected statement(node: StatementNode): string {
    if (node.kind === 'insert') this.declare(node.into);
    else if (node.kind === 'update' || node.kind === 'delete') this.declare(node.target);
    return this.withCtes(() => {
      if (node.kind === 'insert') return this.insert(node);
      if (node.kind === 'update') return this.update(node);
      return node.kind === 'delete' ? this.delete(node) : this.query(node);
    });
  }

  protected columnList(columns: readonly TableColumn[]): string {
    return columns.map((column) => this.quote(column.name)).join(', ');
  }

  protected insert(node: InsertNode): string {
    const head = `INSERT INTO ${this.tableName(node.into.table)} (${this.columnList(node.columns)}) ${this.insertedRows(node)}`;
    return head + (node.conflict ? this.conflict(node, node.conflict) : '') + this.returning(node.returning);
  }

  protected insertedRows({ columns, rows }: InsertNode): string {
    const params = new Array<unknown>(rows.length * columns.length);
    let count = 0;
    for (const row of rows) {
      for (let i = 0; i < columns.length; i++)
        params[count++] = row[i] === null ? null : this.encode(row[i], columns[i].type);
    }
    const placeholders = `(${columns.map(() => '?').join(', ')})`;
    return `VALUES ${this.parameters.bindBlock({ sql: `${placeholders}, `.repeat(rows.length - 1) + placeholders, params })}`;
  }

  protected conflict(_insert: InsertNode, { target, incoming, set, where }: Conflict): string {
    const head = ` ON CONFLICT (${this.columnList(target)}) DO`;
    if (set.length === 0) return `${head} NOTHING`;
    this.nameSource(incoming, 'excluded');
    return `${head} UPDATE SET ${this.assignments(set)}${this.where(where)}`;
  }

  protected assignments(set: readonly Assignment[], qualifier = ''): string {
    return set.map(({ column, value }) => `${qualifier}${this.quote(column.name)} = ${this.expr(value)}`).join(', ');
  }

  protected where(condition: Expr | undefined): string {
    return condition ? ` WHERE ${this.condition(condition)}` : '';
  }

  protected returning(exprs: readonly Expr[] | undefined): string {
    if (!exprs) return '';
    return ` RETURNING ${exprs.map((expr) => this.expr(expr)).join(', ')}`;
  }

  protected update(node: UpdateNode): string {
    if (node.using) this.declare(node.using);
    const using = node.using ? ` FROM ${this.from(node.using)}` : '';
    return `UPDATE ${this.tableName(node.target.table)} SET ${this.assignments(node.set)}${using}${this.where(node.where)}${this.returning(node.returning)}`;
  }

  protected delete(node: DeleteNode): string {
    return `DELETE FROM ${this.tableName(node.target.table)}${this.where(node.where)}${this.returning(node.returning)}`;
  }
}
