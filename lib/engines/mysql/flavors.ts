/** What differs between the two servers that speak this protocol. */
export interface Flavor {
  readonly isMariaDb: boolean;
  /** Compares by code point, and counts trailing spaces. */
  readonly binaryCollation: string;
  /** Has the newest table of upper and lower case. */
  readonly caseCollation: string;
}

export const MARIADB: Flavor = {
  isMariaDb: true,
  binaryCollation: 'utf8mb4_nopad_bin',
  caseCollation: 'utf8mb4_uca1400_as_cs',
};
export const MYSQL: Flavor = {
  isMariaDb: false,
  binaryCollation: 'utf8mb4_0900_bin',
  caseCollation: 'utf8mb4_0900_as_cs',
};

export function flavorOf(version: string): Flavor {
  if (!version.includes('MariaDB')) return MYSQL;
  const [major, minor] = version.split('.').map((part) => Number.parseInt(part, 10));
  return major > 10 || minor >= 10 ? MARIADB : { ...MARIADB, caseCollation: 'utf8mb4_unicode_520_ci' };
}

/** Run on each new connection, so that no default of the server changes what a statement means. */
export function sessionSetup({ isMariaDb, binaryCollation }: Flavor, lockTimeoutMs: number): string[] {
  const settings = [
    `NAMES utf8mb4 COLLATE ${binaryCollation}`,
    // Otherwise results are labelled with that collation, and older versions of mysql2 do not know MariaDB's.
    'character_set_results = utf8mb4',
    `sql_mode = 'STRICT_ALL_TABLES,NO_ENGINE_SUBSTITUTION,NO_AUTO_VALUE_ON_ZERO${isMariaDb ? ',SIMULTANEOUS_ASSIGNMENT' : ''}'`,
    "time_zone = '+00:00'",
    'autocommit = 1',
    "completion_type = 'NO_CHAIN'",
    'foreign_key_checks = 1',
    'sql_auto_is_null = 0',
    // DEFAULT would be the server's limit.
    'sql_select_limit = 18446744073709551615',
    'div_precision_increment = 30',
    `innodb_lock_wait_timeout = ${Math.ceil(lockTimeoutMs / 1000)}`,
    // Text is sorted by only this many bytes, and the buffer must hold fifteen rows of such keys.
    'max_sort_length = 65536',
    'sort_buffer_size = greatest(@@sort_buffer_size, 8388608)',
    // MariaDB loses rows when it turns EXISTS into IN beside a window function.
    ...(isMariaDb ? ["optimizer_switch = 'exists_to_in=off'"] : []),
    // MariaDB would end a deep recursion with a warning and too few rows.
    isMariaDb ? 'max_recursive_iterations = 4294967295' : 'cte_max_recursion_depth = 4294967295',
  ];
  return [`SET ${settings.join(', ')}`, 'SET SESSION TRANSACTION ISOLATION LEVEL READ COMMITTED'];
}

export const quoteName = (name: string): string => `\`${name.replaceAll('`', '``')}\``;
