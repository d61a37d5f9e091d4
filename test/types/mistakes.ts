import { entity, hasMany, insert, integer, type Session, select, sum, update } from 'shardwise';
import { Customer, Invoice, InvoiceTag, is, Sample } from './model.js';

declare const session: Session;
const [C, I] = [Customer.c, Invoice.c] as const;

// @ts-expect-error the helper itself must be able to fail
is<string>()(new Customer({ name: 'a' }).city);
// @ts-expect-error a required field is missing
new Customer({ tenantId: 1 });
// @ts-expect-error an unknown field
new Customer({ name: 'a', nmae: 'b' });
// @ts-expect-error null in a required field
new Customer({ name: null });
// @ts-expect-error a computed column
new Invoice({ total: 1, cents: 100 });
// @ts-expect-error another entity in a relationship
new Invoice({ total: 1, customer: new Invoice({ total: 1 }) });
// @ts-expect-error no member of the enumeration
Sample.c.colour.eq('blue');
// @ts-expect-error text against a number
C.id.eq('1');
// @ts-expect-error a text column against a number column
C.name.eq(C.id);
// @ts-expect-error undefined
C.city.eq(undefined);
// @ts-expect-error like on a number
C.id.like('1%');
// @ts-expect-error a sum of text
sum(C.name);
// @ts-expect-error a number is no condition
select(Customer).where(C.id);
// @ts-expect-error a select is no value until scalar()
C.id.eq(select(I.customerId));
// @ts-expect-error a select is no FROM item until subquery()
select(Customer).join(select(Invoice));
// @ts-expect-error nor can it be selected
select({ ids: select(I.id) });
// @ts-expect-error a select of text in a list of numbers
C.id.in(select(C.name));
// @ts-expect-error a wrong type in set
update(Customer).set({ name: 1 });
// @ts-expect-error an expression of a wrong type in set
update(Customer).set({ name: C.id });
// @ts-expect-error a row without a required field
insert(Invoice).values([{ customerId: 1 }]);
// @ts-expect-error a key of a wrong type
session.get(Customer, 'a');
// @ts-expect-error half of a composite key
session.get(InvoiceTag, 1);
// @ts-expect-error an unknown relationship
session.load(new Customer({ name: 'a' }), 'orders');
// @ts-expect-error an unknown strategy
session.execute(update(Customer).set({ name: 'a' }), { synchronize: 'always' });
// @ts-expect-error an unknown shard key
entity('things', { id: integer().primaryKey() }, { shardKey: 'tenant' });
// @ts-expect-error an unknown inverse
hasMany(Invoice, { inverse: 'owner' });
