; The loop around a step on a processor. Each lane keeps a column until its path ends, and then takes the next one.
; $$STATES, $$ROWS, $$COLUMN and $$LEFT are places in %memory. There, each lane has its state, its rows, its column's
; number plus 1 (0 before the first and -1 after the last), and the number of steps that it may still take.

; Advance the columns of %states in place, each by at most %steps steps. Threads share %queue, the next free column.
; After %budget steps it returns 1, and another call with the same %memory goes on. At the end it returns 0.
define i32 @run(ptr %states, ptr %rows, ptr %tables, i64 %columns, i32 %steps, ptr %queue, ptr %memory, i32 %budget) #0 {
entry:
  %lefts = getelementptr i8, ptr %memory, i64 $LEFT
  %columns.held = getelementptr i8, ptr %memory, i64 $COLUMN
  %endings = getelementptr i8, ptr %memory, i64 $ENDING
  br label %refill

refill:
  %spent = phi i32 [0, %entry], [%spent.next, %stepped]
  br label %each.lane

each.lane:
  %lane = phi i64 [0, %refill], [%lane.next, %lane.ready]
  call void @refill(ptr %states, ptr %rows, i64 %columns, i32 %steps, ptr %queue, ptr %memory, i64 %lane)
  br label %lane.ready

lane.ready:
  %lane.next = add i64 %lane, 1
  %more.lanes = icmp ult i64 %lane.next, $LANES
  br i1 %more.lanes, label %each.lane, label %refilled

refilled:
  %held = load <$LANES x i32>, ptr %columns.held, align 4
  %busy = icmp sgt <$LANES x i32> %held, zeroinitializer
  %busy.bits = bitcast <$LANES x i1> %busy to i$LANES
  %is.finished = icmp eq i$LANES %busy.bits, 0
  br i1 %is.finished, label %finished, label %prepare

prepare:
  call void @prepare(ptr %memory, ptr %tables)
  br label %step

step:
  %spent.here = phi i32 [%spent, %prepare], [%spent.next, %stepped]
  call void @step(ptr %memory, ptr %tables)
  %left.before = load <$LANES x i32>, ptr %lefts, align 4
  %left = sub <$LANES x i32> %left.before, splat (i32 1)
  store <$LANES x i32> %left, ptr %lefts, align 4
  %spent.next = add i32 %spent.here, 1
  %is.spent = icmp uge i32 %spent.next, %budget
  br i1 %is.spent, label %paused, label %stepped

stepped:
  %ending = load <$LANES x float>, ptr %endings, align 4
  %has.ended = fcmp une <$LANES x float> %ending, zeroinitializer
  %is.out = icmp eq <$LANES x i32> %left, zeroinitializer
  %is.done = or <$LANES x i1> %has.ended, %is.out
  %done = and <$LANES x i1> %is.done, %busy
  %done.bits = bitcast <$LANES x i1> %done to i$LANES
  %any.done = icmp ne i$LANES %done.bits, 0
  br i1 %any.done, label %refill, label %step

paused:
  ret i32 1

finished:
  ret i32 0
}

; If the lane is done, hand its column back and give it the next one that has not ended.
define internal void @refill(ptr %states, ptr %rows, i64 %columns, i32 %steps, ptr %queue, ptr %memory, i64 %lane) #0 {
entry:
  %own = getelementptr i32, ptr %memory, i64 %lane
  %own.states = getelementptr i8, ptr %own, i64 $STATES
  %own.rows = getelementptr i8, ptr %own, i64 $ROWS
  %own.left = getelementptr i8, ptr %own, i64 $LEFT
  %own.column = getelementptr i8, ptr %own, i64 $COLUMN
  %own.ending = getelementptr i8, ptr %own, i64 $ENDING
  %held = load i32, ptr %own.column
  switch i32 %held, label %look [i32 0, label %take  i32 -1, label %ready]

look:
  %ending = load float, ptr %own.ending
  %has.ended = fcmp une float %ending, 0.0
  %left = load i32, ptr %own.left
  %is.out = icmp eq i32 %left, 0
  %is.done = or i1 %has.ended, %is.out
  br i1 %is.done, label %hand.back, label %ready

hand.back:
  %old = sub i32 %held, 1
  %old.states = getelementptr float, ptr %states, i32 %old
  call void @copy4(ptr %old.states, i64 %columns, ptr %own.states, i64 $LANES, i64 $STATE_COUNT)
  br label %take

take:
  %next = atomicrmw add ptr %queue, i64 1 monotonic
  %exists = icmp slt i64 %next, %columns
  br i1 %exists, label %peek, label %fill

peek:
  %ending.row = mul i64 %columns, $ENDING_ROW
  %ending.place = add i64 %ending.row, %next
  %next.ending.at = getelementptr float, ptr %states, i64 %ending.place
  %next.ending = load float, ptr %next.ending.at
  %is.over = fcmp une float %next.ending, 0.0
  br i1 %is.over, label %take, label %fill

fill:
  ; An idle lane still computes. The numbers of column 0 keep its look-ups inside the tables.
  %new = select i1 %exists, i64 %next, i64 0
  %new.states = getelementptr float, ptr %states, i64 %new
  %new.rows = getelementptr float, ptr %rows, i64 %new
  call void @copy4(ptr %own.states, i64 $LANES, ptr %new.states, i64 %columns, i64 $STATE_COUNT)
  call void @copy4(ptr %own.rows, i64 $LANES, ptr %new.rows, i64 %columns, i64 $ROW_COUNT)
  %narrow = trunc i64 %new to i32
  %counted = add i32 %narrow, 1
  %now.held = select i1 %exists, i32 %counted, i32 -1
  store i32 %now.held, ptr %own.column
  store i32 %steps, ptr %own.left
  br label %ready

ready:
  ret void
}
