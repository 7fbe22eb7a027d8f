// Package table maps a stream's records to the rows of one Postgres table and back: it reads
// the catalog, turns JSON into cells, folds changes, and builds the statements that carry them.
//
// Types come from the catalog, never from the data. A value travels as text and Postgres reads
// it, except for the few common types whose reading is reproduced here to the bit.
package table

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/writebehind/writebehind/internal/books"
	"github.com/writebehind/writebehind/internal/pg"
)

// Table is what the catalog says of a table.
type Table struct {
	// Name is schema-qualified and quoted.
	Name string
	// Shape changes with anything that is described here.
	Shape   string
	Columns []Column
	// Indexes lists the unique indexes and exclusion constraints, the primary key first.
	Indexes  []Index
	Triggers bool
	// Cascades says that deleting a row can delete or change other rows of the table.
	Cascades bool
}

// Index is a unique index or an exclusion constraint.
type Index struct {
	Columns []string
	Primary bool
	// Plain says that it is unique on whole columns, over all rows.
	Plain bool
}

// Column is one column. Domains are resolved to the type beneath them.
type Column struct {
	Name string
	// Type is the declared type, and Base the type beneath it without a length. An explicit
	// cast to varchar(n) would cut a text, so values are cast to Base and then assigned.
	Type, Base string
	// Typmod is the length or precision, as Postgres encodes it, or -1.
	Typmod int32
	// Default is an SQL expression, or empty. Computed says that it is not a constant.
	Default                      string
	Computed, Generated, NotNull bool
	Domain                       bool
	// Exact says that its collation tells apart any two different texts.
	Exact bool

	// Labels has an enum's values.
	Labels []string

	kind, element kind
}

// kind is a family of types that are handled alike.
type kind uint8

const (
	kindOther kind = iota
	kindInt2
	kindInt4
	kindInt8
	kindNumeric
	kindFloat4
	kindFloat8
	kindDate
	kindTimestamp
	kindTimestampTZ
	kindBool
	kindText
	kindChar
	kindEnum
	kindUUID
	kindBytea
	kindJSON
	kindHstore
	kindComposite
	kindArray
)

func kindNamed(name string) kind {
	return map[string]kind{
		"int2": kindInt2, "int4": kindInt4, "int8": kindInt8, "numeric": kindNumeric, "float4": kindFloat4, "float8": kindFloat8,
		"date": kindDate, "timestamp": kindTimestamp, "timestamptz": kindTimestampTZ, "bool": kindBool,
		"text": kindText, "varchar": kindText, "bpchar": kindChar, "uuid": kindUUID, "bytea": kindBytea,
		"json": kindJSON, "jsonb": kindJSON, "hstore": kindHstore, "(enum)": kindEnum, "(composite)": kindComposite, "(array)": kindArray,
	}[name]
}

func (k kind) isInteger() bool { return kindInt2 <= k && k <= kindInt8 }
func (k kind) isNumber() bool  { return kindInt2 <= k && k <= kindFloat8 }
func (k kind) isTime() bool    { return kindDate <= k && k <= kindTimestampTZ }

// A default is constant if its expression tree calls immutable functions only.
const selectColumns = `
	with recursive chain(attnum, element, typid, typmod) as (
		select attnum, false, atttypid, atttypmod from pg_attribute where attrelid = to_regclass($1) and attnum > 0 and not attisdropped
		union all
		select c.attnum, c.element or y.typtype <> 'd',
		       case y.typtype when 'd' then y.typbasetype else y.typelem end, case y.typtype when 'd' then y.typtypmod else c.typmod end
		  from chain c join pg_type y on y.oid = c.typid
		 where y.typtype = 'd' or (y.typinput = 'array_in'::regproc and not c.element)
	), base as (
		select c.*, format('%I.%I', n.nspname, y.typname) as name,
		       case when y.typtype = 'e' then '(enum)' when y.typtype = 'c' then '(composite)'
		            when y.typinput = 'array_in'::regproc then '(array)'
		            when n.nspname = 'pg_catalog' or y.typname = 'hstore' then y.typname::text else '' end as family
		  from chain c join pg_type y on y.oid = c.typid join pg_namespace n on n.oid = y.typnamespace where y.typtype <> 'd'
	)
	select a.attname::text, format_type(a.atttypid, a.atttypmod), b.name, b.typmod,
	       case when a.attidentity <> '' then format('nextval(%L)', pg_get_serial_sequence($1, a.attname))
	            else coalesce(pg_get_expr(d.adbin, d.adrelid), pg_get_expr(y.typdefaultbin, 0), '') end,
	       a.attidentity <> '' or x.tree ~ 'SQLVALUEFUNCTION|COERCEVIAIO' or exists (
	           select from regexp_matches(x.tree, 'funcid (\d+)', 'g') m join pg_proc p on p.oid = m[1]::oid where p.provolatile <> 'i'),
	       a.attgenerated <> '' or a.attidentity = 'a', a.attnotnull or y.typnotnull, y.typtype = 'd',
	       coalesce((select collisdeterministic from pg_collation where oid = a.attcollation), true),
	       array(select enumlabel::text from pg_enum where enumtypid = b.typid), b.family, coalesce(e.family, '')
	  from pg_attribute a
	  join pg_type y on y.oid = a.atttypid
	  join base b on b.attnum = a.attnum and not b.element
	  left join base e on e.attnum = a.attnum and e.element
	  left join pg_attrdef d on d.adrelid = a.attrelid and d.adnum = a.attnum,
	  lateral (select coalesce(d.adbin::text, y.typdefaultbin::text, '') as tree) x
	 where a.attrelid = to_regclass($1) order by a.attnum`

const selectIndexes = `
	select array(select a.attname::text from unnest(i.indkey) with ordinality k(attnum, n)
	               join pg_attribute a on a.attrelid = i.indrelid and a.attnum = k.attnum where n <= i.indnkeyatts order by n),
	       i.indisprimary, i.indisunique and not i.indisexclusion and i.indpred is null and i.indexprs is null
	  from pg_index i where i.indrelid = to_regclass($1) and i.indisvalid and (i.indisunique or i.indisexclusion)
	 order by i.indisprimary desc, i.indexrelid`

// Describe reads the catalog for a table whose name is qualified and quoted. The shape is read
// first, so a change that slips in between shows as a stale shape.
func Describe(ctx context.Context, db pg.DB, name string) (*Table, error) {
	t := &Table{Name: name}
	var relkind string
	err := pg.Row(ctx, db, `
		select coalesce(writebehind.shape($1), ''), coalesce((select relkind::text from pg_class where oid = to_regclass($1)), ''),
		       exists (select from pg_trigger where not tgisinternal
		                  and (tgrelid = to_regclass($1) or tgrelid in (select relid from pg_partition_tree(to_regclass($1))))),
		       exists (select from pg_constraint where conrelid = to_regclass($1) and confrelid = conrelid and confdeltype in ('c', 'n', 'd'))`,
		name).Scan(&t.Shape, &relkind, &t.Triggers, &t.Cascades)
	switch {
	case err == nil && relkind == "":
		return nil, books.SetupErrorf("%w: %s; create or restore it", books.ErrNoTable, name)
	case err == nil && relkind != "r" && relkind != "p":
		return nil, books.SetupErrorf("%s is not a table; name an ordinary or a partitioned table", name)
	case err == nil:
		t.Columns, err = pg.Rows(ctx, db, scanColumn, selectColumns, name)
	}
	if err == nil {
		t.Indexes, err = pg.Rows(ctx, db, pgx.RowToStructByPos[Index], selectIndexes, name)
	}
	if err != nil {
		return nil, fmt.Errorf("postgres: describe table %s: %w", name, err)
	}
	return t, nil
}

func scanColumn(row pgx.CollectableRow) (c Column, err error) {
	var family, element string
	err = row.Scan(&c.Name, &c.Type, &c.Base, &c.Typmod, &c.Default, &c.Computed, &c.Generated, &c.NotNull, &c.Domain, &c.Exact, &c.Labels, &family, &element)
	c.kind, c.element = kindNamed(family), kindNamed(element)
	return c, err
}

// Expect fails its transaction if the table is no longer as described.
func (t *Table) Expect() pg.Statement {
	var s pg.Statement
	s.SQL = "select writebehind.expect_shape(" + s.Text(t.Name) + ", " + s.Text(t.Shape) + ")"
	return s
}

func (c *Column) ident() string { return pgx.Identifier{c.Name}.Sanitize() }

// scale is the number of decimals that the column keeps, if it has a fixed one.
func (c *Column) scale() (int32, bool) {
	if c.kind == kindNumeric && c.Typmod >= 4 {
		return ((c.Typmod-4)&0x7ff ^ 1024) - 1024, true // eleven bits, signed
	}
	return 0, c.kind.isInteger()
}
